"""The spectrum of a symmetric matrix, from its products, as weights on a few points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .lanczos import Implicit, check_finite, remainder

VECTORS = 6
_MOST_WRITTEN_OUT = 2048  # dimensions
_WRITTEN_COPIES = 6  # of a matrix in float32 that take the room of its eigenvalues' work


class Quadrature(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray  # which add up to 1
    residuals: np.ndarray  # an eigenvalue lies so near to each node

    @classmethod
    def exact(cls, eigenvalues: np.ndarray) -> Quadrature:
        count = len(eigenvalues)
        return cls(eigenvalues, np.broadcast_to(1 / count, count), np.broadcast_to(0.0, count))


def values_held(matrix: Implicit, side: int) -> int:
    """`side` is that of the matrix that the host decomposes."""
    return VECTORS * matrix.length + _WRITTEN_COPIES * side**2


def is_worth_writing_out(matrix: Implicit, products: int, spare_values: float) -> bool:
    side = matrix.dimensions
    return side <= min(products, _MOST_WRITTEN_OUT) and values_held(matrix, side) <= spare_values


def written_out(matrix: Implicit) -> Quadrature:
    fetch = matrix.device.algebra.fetch
    dense = np.empty((matrix.dimensions, matrix.dimensions))
    for dimension, row in enumerate(dense):
        row[:] = fetch(matrix.multiply(matrix.unit(dimension)))[matrix.first :]
    check_finite(dense)
    return Quadrature.exact(np.linalg.eigvalsh(dense))


def of_a_probe(matrix: Implicit, steps: int, rng: np.random.Generator) -> Quadrature:
    """Gauss's rule for the spectrum as one random vector sees it (Golub and Welsch 1969).

    It keeps no basis. Rounding then repeats a node that has converged, but the copies share its
    weight, so the rule stays accurate (Knizhnerman 1996).
    """
    algebra = matrix.device.algebra
    epsilon = np.finfo(algebra.dtype).eps
    current, previous = matrix.signs(rng, 1 / math.sqrt(matrix.dimensions)), None
    diagonal: list[float] = []
    below: list[float] = []
    norm = 0.0
    for _ in range(steps):
        product = matrix.multiply(current)
        if below:
            algebra.combine(1.0, product, -below[-1], previous, product)
        (shares,), (whole, left) = remainder(algebra, product, [current[None]])
        diagonal.append(float(shares[0]))
        below.append(left)
        norm = max(norm, whole)
        if left <= epsilon * norm:
            break
        previous, current = current, algebra.combine(1 / left, product, out=product)
    nodes, columns = np.linalg.eigh(np.diag(diagonal) + np.diag(below[:-1], -1))
    return Quadrature(nodes, columns[0] ** 2, below[-1] * np.abs(columns[-1]))
