"""Conjugate gradients on (G + damping·I) d = -gradient."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..arrays import Array, dot, floats, to_host
from ..backends.base import Backend
from ..curvature import GaussNewton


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


# Both kinds of step change x and the residual in place, wait for the device once, and yield the
# residual's squared norm. They end at a breakdown.


def _plain_steps(backend: Backend, system: System, x: Array, residual: Array) -> Iterator[float]:
    search, norm2 = residual.copy(), system.gradient_norm**2
    while True:
        scalars = backend.cg_step(x, residual, search, system.G @ search, system.damping, norm2)
        curvature, norm2 = map(float, to_host(scalars))
        if not 0 < curvature < math.inf:
            return
        yield norm2


def _preconditioned_steps(
    inverse: Callable[[Array], Array], system: System, x: Array, residual: Array
) -> Iterator[float]:
    search = inverse(residual)
    fit = dot(residual, search)
    while True:
        product = system.G @ search + system.damping * search
        step = (fit / dot(search, product)).astype(x.dtype)
        left = residual - step * product
        size, norm2 = floats(step.astype(fit.dtype), dot(left, left))
        if not 0 < size < math.inf:
            return
        x += size * search
        residual[...] = left
        yield norm2
        scaled = inverse(residual)
        fit, old_fit = dot(residual, scaled), fit
        search = scaled + (fit / old_fit).astype(x.dtype) * search


def conjugate_gradients(
    backend: Backend, system: System, tolerance: float, max_iter: int
) -> Direction:
    """Stops once ‖residual‖ ≤ tolerance·‖gradient‖. After a breakdown it returns what it has."""
    x, residual, iterations = backend.xp.zeros_like(system.gradient), -system.gradient, 0
    for norm2 in (
        _plain_steps(backend, system, x, residual)
        if system.inverse is None
        else _preconditioned_steps(system.inverse, system, x, residual)
    ):
        iterations += 1
        if iterations == max_iter or not math.sqrt(norm2) > tolerance * system.gradient_norm:
            break
    # (G + damping·I) x = -gradient - residual, which saves a product.
    slope, overlap, length2 = floats(dot(system.gradient, x), dot(residual, x), dot(x, x))
    return Direction(x, slope, -slope - overlap - system.damping * length2, iterations)
