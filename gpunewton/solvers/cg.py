"""Conjugate gradients on (G + damping·I) d = -gradient."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import Array, dot, floats, to_host
from ..backends.base import Backend
from ..curvature import GaussNewton


class Direction(NamedTuple):
    vector: Array
    slope: float  # gradientᵀd
    curvature: float  # dᵀGd, without the damping
    iterations: int


def conjugate_gradients(
    backend: Backend,
    G: GaussNewton,
    gradient: Array,
    norm: float,
    damping: float,
    tolerance: float,
    max_iter: int,
) -> Direction:
    """Stops once ‖residual‖ ≤ tolerance·‖gradient‖. After a breakdown it returns what it has."""
    x, residual, search = backend.xp.zeros_like(gradient), -gradient, -gradient
    norm2, iterations = norm * norm, 0
    while iterations < max_iter:
        scalars = backend.cg_step(x, residual, search, G @ search, damping, norm2)
        curvature, norm2 = map(float, to_host(scalars))  # the step's one wait for the device
        if not 0 < curvature < math.inf:
            break
        iterations += 1
        if not math.sqrt(norm2) > tolerance * norm:
            break
    # (G + damping·I) x = -gradient - residual, which saves a product.
    slope, overlap, length2 = floats(dot(gradient, x), dot(residual, x), dot(x, x))
    return Direction(x, slope, -slope - overlap - damping * length2, iterations)
