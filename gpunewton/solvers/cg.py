"""Conjugate gradients on (G + damping·I) d = -gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..support import progress
from ..support.arrays import Array
from ..support.cg_recurrence import Recurrence
from .problem import Curvature, Problem


class Direction(NamedTuple):
    vector: Array
    slope: float  # gradientᵀd
    curvature: float  # dᵀGd, without the damping
    iterations: int


def conjugate_gradients(
    f: Problem,
    G: Curvature,
    damping: float,
    gradient: Array,
    inverse: Callable[[Array], Array] | None,
    enough: float,
    max_iter: int,
) -> Direction:
    """`inverse` preconditions. It stops once ‖residual‖ ≤ `enough`, and after a breakdown returns
    what it has. Its scalars stay in tallies, and each step waits for them once."""
    algebra = f.algebra

    def multiply(vector: Array) -> Array:
        product = G @ vector
        return algebra.combine(1.0, product, damping, vector, product)

    cg = Recurrence(algebra, multiply, gradient, inverse)
    step = f.function.repeated(cg.step)
    iterations = 0
    while iterations < max_iter:
        along_search, left, _ = algebra.read(step())
        progress.advance(0)  # a replayed graph counts nothing, and the bar's clock must go on
        if not 0 < along_search < math.inf:
            break
        iterations += 1
        if not math.sqrt(left) > enough:
            break
    # (G + damping·I) x = -gradient - residual, which saves a product.
    x = cg.x
    slope, overlap, length2 = algebra.dots((gradient, x), (cg.residual, x), (x, x))
    return Direction(x, slope, -slope - overlap - damping * length2, iterations)
