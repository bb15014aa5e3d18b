"""What `solver="auto"` takes. docs/solvers.md gives the measurements behind each row."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..nn.layers import GlobalAvgPool
from ..nn.network import Network
from ..solvers import KFAC, Adam, AutoSolver, BatchNewton, Newton, takes
from ..solvers.base import AnySolver

# Multiply-adds: of one pass over all the images, and of an exact solve.
_MOST_SMALL_WORK = 1e7
_MOST_EXACT_WORK = 6e9
_ROOM_FOR_EXACT = 100  # bytes for each entry of the matrix, of which it takes about a third


@dataclass(frozen=True)
class Situation:
    """All that a default may depend on."""

    net: Network
    images: float  # of all ranks, without those of weight zero
    total_weight: float  # of those images
    task: str = "class"  # as in io/model.py
    names_solver: bool = False  # in place of "auto"
    is_augmented: bool = False
    is_pretrained: bool = False
    trains_a_head: bool = False  # alone, on features: the user's own, or a pretrained network's
    memory_limit: float = math.inf  # bytes
    may_shrink: bool = False  # the weights, in place of the regulariser

    @property
    def is_regression(self) -> bool:
        return self.task in ("value", "values")

    @property
    def is_pooled(self) -> bool:
        return any(isinstance(layer, GlobalAvgPool) for layer in self.net.layers)

    @property
    def suits_batch_newton(self) -> bool:
        """Elsewhere K-FAC ends ahead of it in less time."""
        return not (self.is_pretrained or self.is_regression or self.is_pooled)

    @property
    def is_small_regression(self) -> bool:
        is_dense = all(node.positions == 1 for node in self.net.weighted if node.has_factors)
        is_small = self.images * self.net.size <= _MOST_SMALL_WORK
        return self.is_regression and is_dense and is_small and not self.is_pretrained


def _on_all_images(job: Situation) -> Newton:
    """Preconditioned by the whole matrix, where forming and factoring that is cheap enough."""
    size = job.net.size
    work = size**2 * (job.images * job.net.classes + size)
    is_cheap = work <= _MOST_EXACT_WORK and _ROOM_FOR_EXACT * size**2 <= job.memory_limit
    return Newton(sample=1.0, precondition="exact" if is_cheap else True)


# When, and which. The first row that fits is the best, and later ones need less memory.
_ROWS: list[tuple[Callable[[Situation], bool], Callable[[Situation], AnySolver]]] = [
    (lambda job: job.trains_a_head, lambda job: Newton()),
    (lambda job: job.is_small_regression, _on_all_images),
    (lambda job: job.suits_batch_newton, lambda job: BatchNewton()),
    (lambda job: True, lambda job: KFAC()),
    # With thousands of classes the factors can outgrow a limit that the weights fit in.
    (lambda job: not job.is_pretrained, lambda job: Adam()),
]


def can_run(solver: AnySolver, auto: AutoSolver, job: Situation) -> bool:
    """Whether it has the settings that were given, and can augment if it must."""
    return takes(solver, auto.given) and (solver.takes_batches or not job.is_augmented)


def candidates(auto: AutoSolver, job: Situation) -> list[AnySolver]:
    """With the settings that were given. K-FAC has them all, so there is at least one."""
    suitable = (make(job) for fits, make in _ROWS if fits(job))
    return [each.set_params(**auto.given) for each in suitable if can_run(each, auto, job)]
