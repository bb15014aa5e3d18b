"""The eigenpairs at either end of a matrix that is known only by its products.

This is Lanczos's method with thick restarts (Wu and Simon 2000). SciPy's and CuPy's solvers test
for convergence only at a restart, which costs products, and SciPy's keeps its vectors on the host.
"""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from .lanczos import Basis, Implicit

ENDS = {"largest": 1, "smallest": -1}  # the sign that makes that end the upper one
TOLERANCES = {4: 1e-4, 8: 1e-9}  # of a residual, by the bytes of a number
_NEAR_ZERO = 0.01  # of the norm; the lower end is crowded, and cannot be resolved to its own size
_ROUGH_TOLERANCE = 0.02
_LEAST_EXTRA_STEPS = 7  # a random start may hardly touch a large eigenvalue's vector
_MOST_PRODUCTS = 5000  # of one search, after its first basis
_TESTS_A_BASIS = 32
_ROOMY_ROWS = 512
_ROOMY_VALUES = 2**24


class Request(NamedTuple):
    k: int
    which: str
    tolerance: float
    is_semidefinite: bool = False


class Eigenpairs(NamedTuple):
    values: np.ndarray
    rows: Array  # the vectors
    shortfall: float = 0.0  # the largest residual that is above its tolerance


def values_held(matrix: Implicit, count: int, capacity: int) -> int:
    """The most numbers that `extreme` holds at once, with its result."""
    return matrix.length * (capacity + (capacity + count) // 2 + count + 6) + 8 * capacity**2


def capacity_for(matrix: Implicit, count: int, spare_values: float) -> int:
    """Of the basis. A restart slows a crowded end down, so it is larger where that costs little."""
    capacity = _ROOMY_ROWS
    while capacity and values_held(matrix, count, capacity) > min(spare_values, _ROOMY_VALUES):
        capacity //= 2
    return min(max(capacity, count + max(2 * count, 20)), matrix.dimensions)


class _Search:
    """For the upper end of the matrix times a sign. What it has found lies in the first rows."""

    def __init__(self, matrix: Implicit, request: Request, basis: Basis) -> None:
        self._basis = basis
        self._dimensions = matrix.dimensions
        self._sign = ENDS[request.which]
        self._tolerance = request.tolerance
        self._epsilon = float(np.finfo(matrix.device.dtype).eps)
        self._near_zero = _NEAR_ZERO if request.which == "smallest" else 0.0
        self._norm = 0.0  # of the matrix, as far as it has shown
        self.shortfall = 0.0

    def _allowed(self, values: np.ndarray) -> np.ndarray:
        """The residuals that these values may have."""
        sizes = np.maximum(np.abs(values), self._near_zero * self._norm)
        return self._tolerance * sizes + self._epsilon * self._norm

    def _missed(self, values: np.ndarray, residuals: np.ndarray, bar: float) -> float:
        """The largest residual that is too large. Below the bar, a rough value will do."""
        allowed = self._allowed(values)
        if values[0] <= bar:
            allowed = np.maximum(allowed, max(bar - values[0], _ROUGH_TOLERANCE * abs(values[0])))
        return float(residuals[residuals > allowed].max(initial=0))

    def beside(self, start: int, count: int, bar: float = -math.inf) -> np.ndarray:
        """The largest values beside the rows before `start`. Their vectors are the next rows."""
        basis = self._basis
        room = basis.capacity - start
        projected = np.zeros((room, room))  # the matrix in the basis; its lower triangle
        next_test = min(count + _LEAST_EXTRA_STEPS, room)
        steps = kept = products = 0
        basis.draw(start)
        while True:
            # Rows that were found or kept are eigenvectors only up to their residuals.
            shares, left = basis.step(start + steps, is_plain=not start and steps != kept)
            steps += 1
            products += 1
            projected[steps - 1, :steps] = self._sign * shares[start:]
            if steps < next_test:
                continue
            values, columns = np.linalg.eigh(projected[:steps, :steps])
            values, columns = values[::-1], columns[:, ::-1]
            self._norm = max(self._norm, values[0], -values[-1])
            missed = self._missed(values[:count], left * np.abs(columns[-1, :count]), bar)
            if not missed or start + steps == self._dimensions:
                break
            if products >= room + _MOST_PRODUCTS:
                self.shortfall = max(self.shortfall, missed)
                break
            if steps == room:
                steps = kept = (room + count) // 2
                basis.turn(start, columns[:, :kept])
                basis.move(start + room, start + kept)
                projected[:kept, :kept] = np.diag(values[:kept])
            next_test = min(steps + math.ceil(steps / _TESTS_A_BASIS), room)
        basis.turn(start, columns[:, :count])
        return values[:count]

    def one_by_one(self, count: int) -> np.ndarray:
        """A start has only one vector of a null space. Searched together with that, the others
        would be the crowded values above it, which converge slowly and are then thrown away."""
        return np.concatenate([self.beside(start, 1) for start in range(count)])

    def together(self, count: int) -> np.ndarray:
        """Lanczos's method can miss the copies of a repeated eigenvalue, which an output layer
        under the squared loss has. So what is left is searched until it holds nothing larger."""
        values = self.beside(0, count)
        for _ in range(count - 1 if count < self._dimensions else 0):
            least = int(values.argmin())
            bar = values[least] + self._allowed(values)[least] + 7 * self._epsilon * self._norm
            (value,) = self.beside(count, 1, bar)
            if value <= bar:
                break
            values[least] = value
            self._basis.move(count, least)
        return values


def extreme(
    matrix: Implicit, request: Request, capacity: int, rng: np.random.Generator
) -> Eigenpairs:
    """The outermost comes first."""
    algebra = matrix.device.algebra
    basis = Basis(matrix, capacity, rng)
    search = _Search(matrix, request, basis)
    if request.is_semidefinite and request.which == "smallest":
        values = search.one_by_one(request.k)
    else:
        values = search.together(request.k)
    order = np.argsort(-values, kind="stable")
    rows = algebra.empty(request.k, matrix.length)
    for row, found in zip(rows, order, strict=True):
        algebra.assign(row, basis.rows[found])
    return Eigenpairs(ENDS[request.which] * values[order], rows, search.shortfall)


def warn_if_short(found: Eigenpairs) -> None:
    if found.shortfall:
        warnings.warn(
            f"the eigenpairs did not converge: one still has a residual of {found.shortfall:.1e}, "
            "as many eigenvalues lie close together; give a larger tolerance, or ask for fewer",
            RuntimeWarning,
            stacklevel=3,
        )
