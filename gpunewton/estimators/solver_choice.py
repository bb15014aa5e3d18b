"""What `solver="auto"` takes. docs/solvers.md gives the measurements behind each row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..nn.layers import GlobalAvgPool
from ..nn.network import Network
from ..solvers import KFAC, AutoSolver, BatchNewton, Newton, takes
from ..solvers.base import AnySolver


@dataclass(frozen=True)
class Situation:
    """All that a default may depend on."""

    net: Network
    images: float  # of all ranks, without those of weight zero
    total_weight: float  # of those images
    task: str = "class"  # as in io/model.py
    is_augmented: bool = False
    is_pretrained: bool = False
    trains_a_head: bool = False  # alone, on features: the user's own, or a pretrained network's
    may_shrink: bool = False  # the weights, in place of the regulariser

    @property
    def is_regression(self) -> bool:
        return self.task in ("value", "values")

    @property
    def is_pooled(self) -> bool:
        return any(isinstance(layer, GlobalAvgPool) for layer in self.net.layers)


_ROWS: list[tuple[Callable[[Situation], bool], Callable[[], AnySolver]]] = [
    (lambda job: job.trains_a_head, Newton),
    (lambda job: job.is_pretrained or job.is_regression or job.is_pooled, KFAC),
    (lambda job: True, BatchNewton),
]


def choose(auto: AutoSolver, job: Situation) -> AnySolver:
    """The first row's solver that suits the job, and that has the settings which were given."""
    for suits, make in _ROWS:
        solver = make()
        can_augment = solver.takes_batches or not job.is_augmented
        if suits(job) and can_augment and takes(solver, auto.given):
            return solver.set_params(**auto.given)
    return KFAC(**auto.given)
