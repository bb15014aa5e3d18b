"""Solutions with a symmetric matrix that is known only by its products."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

from ..support.arrays import Array
from ..support.cg_recurrence import Recurrence
from ..support.vectors import Vectors

_TOLERANCES = {4: 1e-5, 8: 1e-11}  # of a residual, by the bytes of a number
_LEAST_CG_LIMIT = 1000
_MOST_CG_LIMIT = 20_000
SOLVING_VECTORS = 6


def solution(algebra: Vectors, multiply: Callable[[Array], Array], right_side: Array) -> Array:
    """By conjugate gradients, nearly as exact as its type allows. It warns where it falls short."""
    tolerance = _TOLERANCES[right_side.dtype.itemsize]
    (norm2,) = algebra.dots((right_side, right_side))
    if not math.isfinite(norm2):
        raise ValueError("b has a value that is not finite")
    cg = Recurrence(algebra, multiply, algebra.combine(-1.0, right_side), None)
    left2 = norm2
    for _ in range(min(_MOST_CG_LIMIT, max(_LEAST_CG_LIMIT, 4 * len(right_side)))):
        if left2 <= tolerance**2 * norm2:
            return cg.x
        curvature, left2, _ = algebra.read(cg.step())
        if not 0 < curvature < math.inf:
            break
    warnings.warn(
        f"conjugate gradients ended with a residual of {math.sqrt(left2 / norm2):.1e} times b, as "
        "the matrix is singular or nearly so; raise the damping, or use dtype='float64'",
        RuntimeWarning,
        stacklevel=5,
    )
    return cg.x
