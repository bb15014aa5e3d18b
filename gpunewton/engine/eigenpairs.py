"""The largest eigenpairs of a matrix that is known only by its products.

This is Lanczos's method with thick restarts (Wu and Simon 2000). SciPy's and CuPy's solvers test
for convergence only at a restart, which costs products, and SciPy's keeps its vectors on the host.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from ..backends.device import Device
from ..support.arrays import Array, to_host

Settled = Callable[[np.ndarray, np.ndarray], bool]  # of the values so far, and their residuals

_TOLERANCES = {4: 1e-4, 8: 1e-9}  # of a residual, by the bytes of a number
_ROUGH_TOLERANCE = 0.02
_LEAST_EXTRA_STEPS = 7  # a random start may hardly touch a large eigenvalue's vector
_MOST_RESTARTS = 1000
_TESTS_A_BASIS = 32


def _basis_size(count: int) -> int:
    return count + max(2 * count, 20)


def values_held(size: int, count: int) -> int:
    """The most numbers that `largest` holds at once, with its result."""
    basis = min(_basis_size(count), size)
    return size * (basis + (basis + count) // 2 + count + 6) + 8 * basis**2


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

    def _norm(self, vector: Array) -> float:
        return math.sqrt(self._algebra.dots((vector, vector))[0])

    def _take_out(self, vector: Array, rows: Array) -> np.ndarray:
        shares = self._algebra.matmul(rows, vector[:, None])
        self._algebra.matmul(shares.T, rows, vector[None], -1.0, add=True)
        return to_host(shares)[:, 0]

    def extend(self, filled: int, vector: Array) -> tuple[np.ndarray, float]:
        """Makes the next row of a vector, which it overwrites. Returns the vector's coordinates
        in the `filled` rows and in the new one. If nothing is left of it, the row is random."""
        shares = np.zeros(filled)
        whole = left = self._norm(vector)
        if not math.isfinite(whole):
            raise ValueError("the matrix has a value that is not finite; scale the images down")
        # Nearly all of a product lies in the last two rows. Where a pass over all of them takes
        # much away, its rounding errors need another.
        for start in (max(filled - 2, 0), 0, 0, 0) if filled else ():
            shares[start:] += self._take_out(vector, self.rows[start:filled])
            before, left = left, self._norm(vector)
            if start == 0 and left > before / 2:
                break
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
