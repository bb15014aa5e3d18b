"""Solutions with a symmetric matrix that is known only by its products."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, extremes
from ..support.cg_recurrence import Recurrence
from ..support.vectors import Vectors

Multiply = Callable[[Array], Array]
# From a vector, and the norm that its residual may have, to the inverse times that vector.
Estimate = Callable[[Array, float], Array]

_TOLERANCES = {4: 1e-5, 8: 1e-11}  # of a residual, by the bytes of a number
_AIM = 0.5  # of the tolerance, which leaves the rest to rounding
_LEAST_GAIN = 2  # of a refinement, for another to be worth its cost
_LEAST_CG_LIMIT = 1000
_MOST_CG_LIMIT = 20_000
SOLVING_VECTORS = 9


class Solution(NamedTuple):
    x: Array
    residual: float  # ‖A·x - b‖ / ‖b‖, by a product with x itself


def conjugate_gradients(
    algebra: Vectors, multiply: Multiply, size: int, is_semidefinite: bool
) -> Estimate:
    """All its calls share one limit of steps. Where a semidefinite matrix shows no curvature, that
    is rounding, and the residual tells of it."""
    steps = iter(range(min(_MOST_CG_LIMIT, max(_LEAST_CG_LIMIT, 4 * size))))

    def estimate(right_side: Array, allowed: float) -> Array:
        cg = Recurrence(algebra, multiply, algebra.combine(-1.0, right_side), None)
        for _ in steps:
            curvature, left2, _ = algebra.read(cg.step())
            if curvature <= 0 and not is_semidefinite:
                raise ValueError(
                    "the damped matrix is not positive definite, so solve has no answer; give a "
                    "damping above minus its least eigenvalue, which eigenpairs(1, 'smallest') "
                    "finds, or solve with the Gauss-Newton matrix"
                )
            if not 0 < curvature < math.inf or left2 <= allowed**2:
                break
        return cg.x

    return estimate


def _norm(algebra: Vectors, vector: Array) -> float:
    return math.sqrt(algebra.dots((vector, vector))[0])


def refined(algebra: Vectors, multiply: Multiply, estimate: Estimate, b: Array) -> Solution:
    """Solves again for what is left of b, for as long as that helps. It overwrites b.

    The residual that conjugate gradients keep goes on falling long after the true one has stopped.
    """
    largest = max(map(abs, extremes(b)))
    if not math.isfinite(largest):
        raise ValueError("b has a value that is not finite")
    if not largest:
        return Solution(b, 0.0)
    # So that no square overflows or vanishes. A power of two rounds nothing.
    scale = max(2.0 ** math.floor(math.log2(largest)), float(np.finfo(b.dtype).tiny))
    algebra.combine(1 / scale, b, out=b)
    whole = _norm(algebra, b)
    tolerance = _TOLERANCES[b.dtype.itemsize]

    def checked(x: Array) -> tuple[Solution, Array]:
        left = algebra.combine(1.0, b, -1.0, multiply(x))
        return Solution(x, _norm(algebra, left) / whole), left

    best, left = checked(estimate(b, _AIM * tolerance * whole))
    before = math.inf
    while tolerance < best.residual < before / _LEAST_GAIN:
        before = best.residual
        correction = estimate(left, _AIM * tolerance * whole)
        found, left = checked(algebra.combine(1.0, correction, 1.0, best.x, correction))
        if found.residual < best.residual:
            best = found
    algebra.combine(scale, best.x, out=best.x)
    return best if algebra.is_finite(best.x) else best._replace(residual=math.inf)


def warn_if_short(residual: float, dtype: np.dtype) -> None:
    if residual <= (tolerance := _TOLERANCES[dtype.itemsize]):
        return
    wider = ", or use dtype='float64'" if dtype == np.float32 else ""
    warnings.warn(
        f"solve reached a residual of {residual:.1e} times b, and not {tolerance:.0e}, as the "
        f"matrix is singular or nearly so in {dtype.name}; raise the damping{wider}",
        RuntimeWarning,
        stacklevel=3,
    )
