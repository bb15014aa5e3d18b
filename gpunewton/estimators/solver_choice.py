"""What `solver="auto"` takes. docs/solvers.md gives the measurements behind each row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..nn.layers import GlobalAvgPool
from ..nn.network import Network
from ..solvers import KFAC, AutoSolver, BatchNewton, Newton, takes
from ..solvers.base import AnySolver

# Multiply-adds: of one pass over all the images, and of an exact solve.
_MOST_SMALL_WORK = 1e7
_MOST_EXACT_WORK = 6e9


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

    @property
    def is_small_regression(self) -> bool:
        is_dense = all(node.positions == 1 for node in self.net.weighted if node.has_factors)
        is_small = self.images * self.net.size <= _MOST_SMALL_WORK
        return self.is_regression and is_dense and is_small and not self.is_pretrained


def _on_all_images(job: Situation) -> Newton:
    """Preconditioned by the whole matrix, where forming and factoring that is cheap enough."""
    size = job.net.size
    work = size**2 * (job.images * job.net.classes + size)
    return Newton(sample=1.0, precondition="exact" if work <= _MOST_EXACT_WORK else True)


_ROWS: list[tuple[Callable[[Situation], bool], Callable[[Situation], AnySolver]]] = [
    (lambda job: job.trains_a_head, lambda job: Newton()),
    (lambda job: job.is_small_regression, _on_all_images),
    (lambda job: job.is_pretrained or job.is_regression or job.is_pooled, lambda job: KFAC()),
    (lambda job: True, lambda job: BatchNewton()),
]


def choose(auto: AutoSolver, job: Situation) -> AnySolver:
    """The first row's solver that suits the job, and that has the settings which were given."""
    for suits, make in _ROWS:
        solver = make(job)
        can_augment = solver.takes_batches or not job.is_augmented
        if suits(job) and can_augment and takes(solver, auto.given):
            return solver.set_params(**auto.given)
    return KFAC(**auto.given)
