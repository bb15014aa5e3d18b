"""The largest eigenpairs of a matrix that is known only by its products.

This is Lanczos's method with thick restarts (Wu and Simon 2000). SciPy's and CuPy's solvers test
for convergence only at a restart, which costs products, and SciPy's keeps its vectors on the host.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.device import Device
from ..support.arrays import Array, to_host

Settled = Callable[[np.ndarray, np.ndarray], bool]  # of the values so far, and their residuals

_TOLERANCES = {4: 1e-4, 8: 1e-9}  # of a residual, by the bytes of a number
_ROUGH_TOLERANCE = 0.02
_LEAST_EXTRA_STEPS = 7  # a random start may hardly touch a large eigenvalue's vector
_MOST_EXTRA_PASSES = 2
_MOST_RESTARTS = 1000
_TESTS_A_BASIS = 32


def _basis_size(count: int) -> int:
    return count + max(2 * count, 20)


def values_held(size: int, count: int) -> int:
    """The most numbers that `largest` holds at once, with its result."""
    basis = min(_basis_size(count), size)
    return size * (basis + (basis + count) // 2 + count + 6) + 8 * basis**2


class _Remainder(NamedTuple):
    shares: np.ndarray  # of a vector, that lay in the rows
    norms: list[float]  # of the vector at first, and after each pass


class _Basis:
    """Orthonormal rows, which are zero before `first`."""

    def __init__(self, device: Device, count: int, first: int, length: int) -> None:
        self._device = device
        self._algebra = device.algebra
        self._first = first
        self._rng = np.random.default_rng(0)
        self.dimensions = length - first
        self.capacity = min(_basis_size(count), self.dimensions)
        self.rows = self._algebra.empty(self.capacity + 1, length)

    def _take_out(self, vector: Array, filled: int, starts: list[int]) -> _Remainder:
        """A pass over the `filled` rows from each start. All are queued before any wait."""
        algebra = self._algebra
        squares = algebra.tallies(len(starts) + 1)
        algebra.add_dot(squares[0], vector, vector)
        taken = []
        for start, square in zip(starts, squares[1:], strict=True):
            rows = self.rows[start:filled]
            taken.append(algebra.matmul(rows, vector[:, None]))
            algebra.matmul(taken[-1].T, rows, vector[None], -1.0, add=True)
            algebra.add_dot(square, vector, vector)
        norms = list(map(math.sqrt, algebra.read(squares)))
        shares = np.zeros(filled)
        for start, own in zip(starts, taken, strict=True):
            shares[start:] += to_host(own)[:, 0]
        return _Remainder(shares, norms)

    def extend(self, filled: int, vector: Array) -> tuple[np.ndarray, float]:
        """Makes the next row of a vector, which it overwrites. Returns the vector's coordinates
        in the `filled` rows and in the new one. If nothing is left of it, the row is random."""
        # Nearly all of a product lies in the last two rows.
        shares, norms = self._take_out(vector, filled, [max(filled - 2, 0), 0] if filled else [])
        whole = norms[0]
        if not math.isfinite(whole):
            raise ValueError("the matrix has a value that is not finite; scale the images down")
        # Where a pass over all the rows takes much away, its rounding errors need another.
        for _ in range(_MOST_EXTRA_PASSES if filled else 0):
            if norms[-1] > norms[-2] / 2:
                break
            more, norms = self._take_out(vector, filled, [0])
            shares += more
        left = norms[-1]
        if left > np.finfo(vector.dtype).eps * whole:
            self._algebra.combine(1 / left, vector, out=self.rows[filled])
            return shares, left
        if filled < self.dimensions:
            self.extend_at_random(filled)
        return shares, 0.0

    def extend_at_random(self, filled: int) -> None:
        vector = self._rng.standard_normal(self.rows.shape[1], self._device.dtype)
        vector[: self._first] = 0
        self.extend(filled, self._device.asarray(vector))

    def move(self, source: int, target: int) -> None:
        self._algebra.assign(self.rows[target], self.rows[source])

    def turn(self, start: int, columns: np.ndarray) -> None:
        """Replaces the rows from `start` by the combinations of them that the columns give."""
        old = self.rows[start : start + len(columns)]
        new = self._algebra.matmul(self._device.asarray(columns.T), old)
        self._algebra.assign(old[: len(new)], new)


def _search(
    multiply: Callable[[Array], Array], basis: _Basis, start: int, count: int, settled: Settled
) -> np.ndarray:
    """The largest eigenvalues beside the rows before `start`. Their vectors are the next rows."""
    room = basis.capacity - start
    projected = np.zeros((room, room))  # the matrix in the basis; its lower triangle
    least_steps = min(count + _LEAST_EXTRA_STEPS, room)
    steps = restarts = 0
    basis.extend_at_random(start)
    while True:
        shares, left = basis.extend(start + steps + 1, multiply(basis.rows[start + steps]))
        steps += 1
        projected[steps - 1, :steps] = shares[start:]
        if steps < least_steps or (room - steps) % math.ceil(room / _TESTS_A_BASIS):
            continue
        values, columns = np.linalg.eigh(projected[:steps, :steps])
        values = values[::-1]
        columns = columns[:, ::-1]
        residuals = left * np.abs(columns[-1, :count])
        if start + steps == basis.dimensions or settled(values[:count], residuals):
            break
        if steps < room:
            continue
        if (restarts := restarts + 1) > _MOST_RESTARTS:
            warnings.warn(
                f"the eigenpairs still have a residual of {residuals.max():.1e}, as many "
                "eigenvalues lie close together; try dtype='float64'",
                RuntimeWarning,
                stacklevel=4,
            )
            break
        steps = (room + count) // 2
        basis.turn(start, columns[:, :steps])
        basis.move(start + room, start + steps)
        projected[:steps, :steps] = np.diag(values[:steps])
    basis.turn(start, columns[:, :count])
    return values[:count]


def largest(
    device: Device, multiply: Callable[[Array], Array], count: int, first: int, length: int
) -> tuple[Array, Array]:
    """Of a symmetric matrix with no negative eigenvalue, among the vectors that are zero before
    `first`. The largest comes first, and the vectors are columns.

    Lanczos's method can miss the copies of a repeated eigenvalue, which an output layer under the
    squared loss has. So what is left is searched again, until it holds nothing larger.
    """
    tolerance = _TOLERANCES[device.dtype.itemsize]
    epsilon = float(np.finfo(device.dtype).eps)

    def converged(values: np.ndarray, residuals: np.ndarray) -> bool:
        return bool((residuals <= tolerance * values + epsilon * values[0]).all())

    def converged_or_below(bar: float, values: np.ndarray, residuals: np.ndarray) -> bool:
        margin = max(bar - values[0], _ROUGH_TOLERANCE * values[0])
        return converged(values, residuals) or (values[0] <= bar and residuals[0] <= margin)

    basis = _Basis(device, count, first, length)
    values = _search(multiply, basis, 0, count, converged)
    for _ in range(count - 1 if count < basis.dimensions else 0):
        least = int(values.argmin())
        bar = values[least] * (1 + tolerance) + 8 * epsilon * values.max()
        (value,) = _search(multiply, basis, count, 1, partial(converged_or_below, bar))
        if value <= bar:
            break
        values[least] = value
        basis.move(count, least)
    order = np.argsort(-values, kind="stable")
    vectors = device.algebra.empty(count, length)
    for row, found in zip(vectors, order, strict=True):
        device.algebra.assign(row, basis.rows[found])
    return device.asarray(values[order]), vectors.T
