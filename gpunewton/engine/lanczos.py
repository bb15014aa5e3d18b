"""Lanczos's steps on a symmetric matrix that is known only by its products. Each waits once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.algebra import Algebra
from ..backends.device import Device
from ..support.arrays import Array
from ..support.formulas import Rule, Tally, Vector, sqrt
from .krylov import Multiply


@Rule
def to_unit_length(x: Vector, square: Tally) -> tuple[Vector, ...]:
    return (x / sqrt(square),)


class Implicit(NamedTuple):
    """A matrix, among the vectors of this `length` that are zero before `first`."""

    device: Device
    multiply: Multiply
    first: int
    length: int

    @property
    def dimensions(self) -> int:
        return self.length - self.first

    def vector(self, values: np.ndarray) -> Array:
        """On the device, from one value for each dimension."""
        padded = np.zeros(self.length, self.device.dtype)
        padded[self.first :] = values
        return self.device.asarray(padded)

    def signs(self, rng: np.random.Generator, size: float = 1.0) -> Array:
        """Each entry is `size` or its negative. As probes, these vary less than normal draws."""
        both = np.array([-size, size], self.device.dtype)
        return self.vector(np.where(rng.integers(2, size=self.dimensions, dtype=bool), *both))

    def unit(self, dimension: int) -> Array:
        values = np.zeros(self.dimensions, self.device.dtype)
        values[dimension] = 1
        return self.vector(values)


def check_finite(values: float | np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError("the matrix has a value that is not finite; scale the images down")


def take_out(algebra: Algebra, vector: Array, rows: Array, shares: Array = None) -> None:
    """Leaves of a vector what lies outside orthonormal rows. `shares` is a column for the rest."""
    shares = algebra.matmul(rows, vector[:, None], shares)
    algebra.matmul(shares.T, rows, vector[None], -1.0, add=True)


class Remainder(NamedTuple):
    shares: list[np.ndarray]  # of a vector, that lay in each pass's rows
    norms: list[float]  # of the vector at first, and after each pass


def remainder(algebra: Algebra, vector: Array, passes: Sequence[Array]) -> Remainder:
    """Takes each pass's rows out of a vector."""
    counted = len(passes) + 1
    ends = np.cumsum([len(rows) for rows in passes])
    # The shares lie behind the tallies, so that one copy brings all to the host.
    notes = algebra.tallies(counted + math.ceil(ends[-1] / algebra.tally_parts))

    def shares_in(notes: Array) -> list[Array]:
        flat = notes[counted:].reshape(-1).view(algebra.dtype)
        return [flat[end - len(rows) : end] for end, rows in zip(ends, passes, strict=True)]

    algebra.add_dot(notes[0], vector, vector)
    for rows, shares, square in zip(passes, shares_in(notes), notes[1:counted], strict=True):
        take_out(algebra, vector, rows, shares.reshape(-1, 1))
        algebra.add_dot(square, vector, vector)
    notes = algebra.fetch(notes)
    norms = np.sqrt(notes[:counted].sum(axis=1))
    check_finite(norms)
    return Remainder(shares_in(notes), norms.tolist())


class Basis:
    """Orthonormal rows: so many that have been multiplied, and the next."""

    def __init__(self, matrix: Implicit, capacity: int, rng: np.random.Generator) -> None:
        self._matrix = matrix
        self._algebra = matrix.device.algebra
        self._rng = rng
        self.capacity = capacity
        self.rows = self._algebra.empty(capacity + 1, matrix.length)

    def step(self, index: int, is_plain: bool = True) -> tuple[np.ndarray, float]:
        """Makes the next row of this one's product, or at random if nothing is left of that.
        Returns the product's coordinates in the rows so far, and in the new one.

        A plain step's product has nothing but rounding errors before the last two rows.
        """
        filled = index + 1
        start = max(filled - 2, 0) if is_plain else 0
        product = self._matrix.multiply(self.rows[index])
        passes = self.rows[start:filled], self.rows[:filled]
        (first, second), (whole, between, left) = remainder(self._algebra, product, passes)
        shares = second.astype(np.float64)
        shares[start:] += first
        # The second pass takes only errors away. If they are most of what was left, so is the rest.
        if left > max(between / 2, np.finfo(product.dtype).eps * whole):
            self._algebra.combine(1 / left, product, out=self.rows[filled])
            return shares, left
        if filled < self._matrix.dimensions:
            self.draw(filled)
        return shares, 0.0

    def draw(self, index: int) -> None:
        """Makes that row at random, with no wait."""
        algebra, matrix = self._algebra, self._matrix
        vector = matrix.vector(self._rng.standard_normal(matrix.dimensions, algebra.dtype))
        for _ in range(2 if index else 0):
            take_out(algebra, vector, self.rows[:index])
        (square,) = algebra.tallies(1)
        algebra.add_dot(square, vector, vector)
        algebra.update(to_unit_length, vector, square)
        algebra.assign(self.rows[index], vector)

    def move(self, source: int, target: int) -> None:
        self._algebra.assign(self.rows[target], self.rows[source])

    def turn(self, start: int, columns: np.ndarray) -> None:
        """Replaces the rows from `start` by the combinations of them that the columns give."""
        old = self.rows[start : start + len(columns)]
        new = self._algebra.matmul(self._matrix.device.asarray(columns.T), old)
        self._algebra.assign(old[: len(new)], new)
