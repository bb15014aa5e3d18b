"""Conjugate gradients on (G + damping·I) d = -gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..backends.algebra import Algebra
from ..engine.gauss_newton import GaussNewton
from ..support.arrays import Array


class System(NamedTuple):
    G: GaussNewton
    damping: float
    gradient: Array
    gradient_norm: float
    inverse: Callable[[Array], Array] | None  # a preconditioner


class Direction(NamedTuple):
    vector: Array
    slope: float  # gradientᵀd
    curvature: float  # dᵀGd, without the damping
    iterations: int


def conjugate_gradients(
    algebra: Algebra, system: System, tolerance: float, max_iter: int
) -> Direction:
    """Stops once ‖residual‖ ≤ tolerance·‖gradient‖. After a breakdown it returns what it has.

    Its scalars stay in tallies, and each step waits for them once.
    """
    G, damping, gradient, gradient_norm, inverse = system
    x, residual = algebra.zeros(len(gradient)), algebra.combine(-1.0, gradient)
    search = algebra.copy(residual) if inverse is None else inverse(residual)
    (fit,) = algebra.tallies(1)  # residualᵀ·inverse(residual)
    algebra.add_dot(fit, residual, search)
    iterations = 0
    while True:
        product = G @ search
        algebra.combine(1.0, product, damping, search, product)
        curvature, norm2, new_fit = tallies = algebra.tallies(3)
        algebra.add_dot(curvature, search, product)
        algebra.cg_advance(x, residual, search, product, fit, curvature, norm2)
        along_search, left, _ = algebra.read(tallies)
        if not 0 < along_search < math.inf:
            break
        iterations += 1
        if iterations == max_iter or not math.sqrt(left) > tolerance * gradient_norm:
            break
        if inverse is None:
            scaled, new_fit = residual, norm2
        else:
            scaled = inverse(residual)
            algebra.add_dot(new_fit, residual, scaled)
        algebra.cg_turn(search, scaled, new_fit, fit)
        fit = new_fit
    # (G + damping·I) x = -gradient - residual, which saves a product.
    slope, overlap, length2 = algebra.dots((gradient, x), (residual, x), (x, x))
    return Direction(x, slope, -slope - overlap - damping * length2, iterations)
