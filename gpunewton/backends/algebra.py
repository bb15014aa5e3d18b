"""Vectors and matrices of a backend, for the engine and the solvers. This is the reference.

A tally is a sum in float64 that stays with the backend, so that adding to it needs no wait.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..nn.nodes import Node
from ..support import threads
from ..support.arrays import Array, spans, to_host
from ..support.formulas import Rule

TINY = 1e-12  # stands in for a Kronecker factor's scale where every unit is dead
_PART_MULTIPLY_ADDS = 2**25  # of a product, which are worth a thread
_CACHED_VALUES = 2**15
_LEAST_PART = 128  # rows or columns


class InverseBlock(NamedTuple):
    """A square on the diagonal of a Kronecker factor's inverse."""

    span: slice
    inverse: Array


def _joined(blocks: Sequence[InverseBlock]) -> Iterator[InverseBlock]:
    """Neighbours that share one inverse become one block, whose span is so many times as long."""
    for _, alike in groupby(blocks, lambda block: id(block.inverse)):
        run = list(alike)
        yield InverseBlock(slice(run[0].span.start, run[-1].span.stop), run[0].inverse)


class Inverses(NamedTuple):
    """Of one node's two factors."""

    node: Node
    patches: list[InverseBlock]  # A
    responses: list[InverseBlock]  # S


class Damping(NamedTuple):
    """`out` is to be the inverse of factor + (√(damping·own/partner) + least·own)·I."""

    factor: Array
    own: Array  # a tally of this factor's mean diagonal
    partner: Array  # and of the other one's
    damping: float
    least: float
    out: Array

    @property
    def shift(self) -> float:
        """On the host."""
        balance = np.maximum(self.own[0], TINY) / np.maximum(self.partner[0], TINY)
        return float(np.sqrt(self.damping * balance) + self.least * self.own[0] + TINY)


class ColumnMoments(NamedTuple):
    """Of some runs of a matrix's rows."""

    rows: list[int]  # of each run
    values: Array  # (runs, 2, columns): the means, and the variances about them


class Algebra:
    xp: Any = np
    tally_parts = 1

    def __init__(self, dtype: np.dtype, thread_count: Callable[[], int] = lambda: 1) -> None:
        self.dtype, self._thread_count = dtype, thread_count

    def each(self, job: Callable[[Any], object], items: Sequence[Any]) -> None:
        """For independent pieces of linear algebra, which may then run side by side."""
        threads.each(job, items, self._thread_count() if len(items) > 1 else 1)

    def empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, self.dtype)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, self.dtype)

    def ones(self, length: int) -> Array:
        """Not to be written to."""
        return np.ones(length, self.dtype)

    def combine(
        self, a: float, x: Array, b: float = 0.0, y: Array = None, out: Array = None
    ) -> Array:
        """a·x + b·y, for vectors or for matrices with contiguous rows. `out` may be x or y."""
        if y is None:
            return np.multiply(x, a, out)
        return np.add(x if a == 1 else a * x, y if b == 1 else b * y, out)

    def copy(self, x: Array, out: Array = None) -> Array:
        return self.combine(1.0, x, out=out)

    def matmul(
        self, left: Array, right: Array, out: Array = None, scale: float = 1.0, add: bool = False
    ) -> Array:
        """scale·left·right, written or added to `out`. Each may be a stack, or a view of a
        matrix."""
        (rows, inner), columns = left.shape[-2:], right.shape[-1]
        out = self.empty(*left.shape[:-1], columns) if out is None else out

        def multiply(span: slice) -> None:
            own = (..., span, slice(None)) if rows >= columns else (..., span)
            factors = (left[own], right) if rows >= columns else (left, right[own])
            product = np.matmul(*factors, None if add else out[own])
            if scale != 1:
                product *= scale
            if add:
                out[own] += product

        # Cut by the shape alone, so that the number of threads does not change the rounding.
        longer = max(rows, columns)
        parts = min(rows * inner * columns // _PART_MULTIPLY_ADDS, longer // _LEAST_PART) // 2 * 2
        if parts:
            self.each(multiply, spans(longer, -(-longer // parts)))
        else:
            multiply(slice(None))
        return out

    def subtract_outer(self, matrix: Array, column: Array, row: Array) -> None:
        """In bands that stay in cache."""
        for band in spans(len(matrix), max(1, _CACHED_VALUES // len(row))):
            matrix[band] -= column[band, None] * row

    def column_moments(self, matrix: Array) -> ColumnMoments:
        ones, values = self.ones(len(matrix))[None], self.empty(1, 2, matrix.shape[1])
        centred = matrix - self.matmul(ones, matrix, values[:, 0], 1 / len(matrix))
        centred *= centred
        self.matmul(ones, centred, values[:, 1], 1 / len(matrix))
        return ColumnMoments([len(matrix)], values)

    def layer_matmul(self, left: Array, right: Array, add_to: Array) -> Array:
        """A layer's product, where the user may allow lower precision."""
        return self.matmul(left, right, add_to, add=add_to is not None)

    def assign(self, target: Array, source: Array = None) -> None:
        """Copies a contiguous array of any type, or with no source writes zeros."""
        if source is None:
            target.fill(0)
        else:
            self.xp.copyto(target, source)

    def linear_operator(self, size: int, multiply: Callable[[Array], Array]) -> Any:
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator((size, size), matvec=multiply, rmatvec=multiply, dtype=self.dtype)

    # Tallies

    def tallies(self, count: int) -> Array:
        """Zeros; each row is one tally."""
        return self.xp.zeros((count, self.tally_parts), np.float64)

    def add_dot(self, tally: Array, x: Array, y: Array = None, scale: float = 1.0) -> None:
        """Adds scale·xᵀy, or with no y the scaled sum of x. It wakes no BLAS threads."""
        tally += scale * (x if y is None else x * y).sum(dtype=np.float64)

    def fetch(self, array: Array) -> np.ndarray:
        """On the host, for one wait."""
        return to_host(array)

    def read(self, tallies: Array) -> list[float]:
        with np.errstate(all="ignore"):
            return list(map(float, self.fetch(tallies).sum(axis=1)))

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        tallies = self.tallies(len(pairs))
        for tally, (x, y) in zip(tallies, pairs, strict=True):
            self.add_dot(tally, x, y)
        return self.read(tallies)

    def is_finite(self, x: Array) -> bool:
        return self.dots((x, self.zeros(len(x))))[0] == 0

    def largest_gap(self, found: Array, right: Array) -> tuple[float, float]:
        """Between two arrays of floats or of choices, and the largest magnitude in `right`. A NaN
        makes the gap huge."""
        gaps = np.abs(found.astype(np.float64) - right)
        return float(np.nan_to_num(gaps, nan=1e300).max()), float(np.abs(right).max())

    def update(self, rule: Rule, *operands: Array | float) -> None:
        """Applies a rule to contiguous vectors of one length, in place."""
        values = rule.host_values(operands)
        for span in spans(len(values[0]), _CACHED_VALUES):
            parts = [each[span] if np.ndim(each) else each for each in values]
            for part, result in zip(parts, rule.formula(*parts), strict=False):
                part[...] = result

    # Kronecker factors

    def add_gram(self, rows: Array, total: Array, scale: float) -> None:
        """Adds scale·rowsᵀ·rows. NumPy sees the symmetry, and does half the work."""
        self.combine(1.0, total, scale, rows.T @ rows, total)

    def invert_positive(self, matrix: Array) -> Array:
        """The inverse of a symmetric positive definite matrix on the host."""
        return np.linalg.inv(matrix)

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        """Of a symmetric matrix with no negative eigenvalue, from its lower triangle. The vectors
        are contiguous columns."""
        values, vectors = self.xp.linalg.eigh(matrix)
        return self.xp.maximum(values, 0), self.xp.ascontiguousarray(vectors)

    def _invert_damped(self, job: Damping) -> None:
        damped = job.factor.astype(np.float64, order="C")
        damped.reshape(-1)[:: len(damped) + 1] += job.shift
        job.out[...] = self.invert_positive(damped)

    def damped_inverses(self, jobs: Sequence[Damping]) -> None:
        """Side by side. One that is not positive may give NaN, which the solvers look for."""
        self.each(self._invert_damped, jobs)

    def _times_each(self, matrix: Array, square: Array, out: Array) -> None:
        """Each run of so many columns times the square, in one product."""
        shape = len(matrix), -1, len(square)
        stack, target = (each.reshape(shape).transpose(1, 0, 2) for each in (matrix, out))
        self.matmul(stack, self.xp.broadcast_to(square, (len(stack), *square.shape)), target)

    def kronecker_solver(self, layers: Sequence[Inverses]) -> Callable[[Array], Array]:
        """What gives (A ⊗ S)⁻¹·vector, which for each node is S⁻¹ [W b] A⁻¹, and else zero.

        The inverses may change in place between its calls.
        """

        def solve(vector: Array) -> Array:
            result = (self.zeros if layers[0].node.offset else self.empty)(len(vector))
            for node, patches, responses in layers:
                weights, bias = node.split(vector)
                half = self.empty(node.out_channels, node.depth + 1)
                for rows, inverse in responses:
                    self.matmul(inverse, weights[rows], half[rows, :-1])
                    self.matmul(inverse, bias[rows, None], half[rows, -1:])
                weights, bias = node.split(result)
                for columns, inverse in _joined(patches):
                    own = weights[:, columns]  # without the bias, if that is in this block
                    if own.shape[1] > len(inverse):
                        self._times_each(half[:, columns], inverse, own)
                    elif own.size:
                        self.matmul(half[:, columns], inverse[:, : own.shape[1]], own)
                    if columns.stop > node.depth:
                        self.matmul(half[:, columns], inverse[:, -1:], bias[:, None])
            return result

        return solve
