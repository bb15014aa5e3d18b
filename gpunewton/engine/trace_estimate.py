"""The trace of a symmetric matrix that is known only by its products.

A few outliers cause most of the variance of Hutchinson's probes. So the first products build a
Lanczos basis, which holds the outliers and whose share of the trace is exact. The probes see only
the rest. They are independent, so their spread gives an unbiased variance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from .lanczos import Basis, Implicit, check_finite, take_out

LEAST_PRODUCTS = 3
_BASIS_SHARE = 0.4  # of the products
_VECTORS = 5  # beside the basis


class TraceEstimate(NamedTuple):
    value: float
    standard_error: float

    def __float__(self) -> float:
        return self.value


def capacity_for(matrix: Implicit, products: int, spare_values: float) -> int:
    """Of the basis. With less room the estimate varies more, and is still unbiased."""
    if matrix.dimensions <= products:
        return 0
    return int(max(0, min(_BASIS_SHARE * products, spare_values / matrix.length - _VECTORS)))


def values_held(matrix: Implicit, capacity: int) -> int:
    return (capacity + _VECTORS) * matrix.length


def _form(matrix: Implicit, vector: Array) -> float:
    (value,) = matrix.device.algebra.dots((vector, matrix.multiply(vector)))
    check_finite(value)
    return value


def estimate(
    matrix: Implicit, products: int, capacity: int, rng: np.random.Generator
) -> TraceEstimate:
    if matrix.dimensions <= products:
        diagonal = (_form(matrix, matrix.unit(each)) for each in range(matrix.dimensions))
        return TraceEstimate(math.fsum(diagonal), 0.0)
    basis = Basis(matrix, capacity, rng)
    if capacity:
        basis.draw(0)
    inside = np.array([basis.step(index)[0][index] for index in range(capacity)])
    outside = np.empty(products - capacity)
    for number in range(len(outside)):
        probe = matrix.signs(rng)
        if capacity:
            take_out(matrix.device.algebra, probe, basis.rows[:capacity])
        outside[number] = _form(matrix, probe)
    spread = outside.std(ddof=1) / math.sqrt(len(outside))
    # Where the basis holds all of a matrix of low rank, rounding is the whole error.
    rounding = np.finfo(matrix.device.dtype).eps * (np.abs(inside).sum() + np.abs(outside).mean())
    return TraceEstimate(float(inside.sum() + outside.mean()), math.hypot(spread, 4 * rounding))
