"""Conjugate gradients on (G + damping·I) d = -gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..support import progress
from ..support.arrays import Array
from ..support.cg_recurrence import Recurrence
from .problem import Curvature, Problem


class System(NamedTuple):
    G: Curvature
    damping: float
    gradient: Array
    gradient_norm: float
    inverse: Callable[[Array], Array] | None  # a preconditioner


class Direction(NamedTuple):
    vector: Array
    slope: float  # gradientᵀd
    curvature: float  # dᵀGd, without the damping
    iterations: int


def conjugate_gradients(f: Problem, system: System, tolerance: float, max_iter: int) -> Direction:
    """Stops once ‖residual‖ ≤ tolerance·‖gradient‖. After a breakdown it returns what it has.

    Its scalars stay in tallies, and each step waits for them once.
    """
    G, damping, gradient, gradient_norm, inverse = system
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
        if not math.sqrt(left) > tolerance * gradient_norm:
            break
    # (G + damping·I) x = -gradient - residual, which saves a product.
    x = cg.x
    slope, overlap, length2 = algebra.dots((gradient, x), (cg.residual, x), (x, x))
    return Direction(x, slope, -slope - overlap - damping * length2, iterations)
