"""Vectors in one pass each by kernels/cpu/vectors.c, and inverses by LAPACK."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from ...support.arrays import Array, spans
from ...support.formulas import Rule
from ..algebra import Algebra, Damping, Inverses
from . import tiling
from .kronecker import KroneckerSolver
from .lapack import invert_lower_triangle
from .library import Library, aligned_empty
from .recycling import LEAST_BYTES, Recycler

if TYPE_CHECKING:
    from . import CpuDevice

_PART = 2**20  # values of a vector, which are worth a thread
_MOST_CONDITION = 1e4  # in float32; trace over shift is a bound on it


def _update_source(rule: Rule) -> str:
    declared = ["real *restrict" if kind == "Vector" else "double" for kind in rule.kinds]
    parameters = "".join(f", {c_type} a{place}" for place, c_type in enumerate(declared))
    loop = f"for (int64_t i = 0; i < length; i++) {rule.c_call()}"
    head = f'#include "formulas.h"\n{rule.c_function}'
    return f"{head}void update(int64_t length{parameters}) {{\n    {loop}\n}}\n"


class CpuAlgebra(Algebra):
    def __init__(self, device: CpuDevice, library: Library) -> None:
        super().__init__(device.dtype, lambda: device.threads)
        self._device = device
        self._library = library
        self._call = library.call
        self._updates: dict[Rule, Library] = {}
        self.recycler = Recycler()

    def recycled(self, length: int, dtype: DTypeLike) -> np.ndarray:
        """For a size that comes again at every step."""
        may_keep_memory = self._device.memory_limit == math.inf
        if length * np.dtype(dtype).itemsize >= LEAST_BYTES and may_keep_memory:
            return self.recycler.empty(length, dtype)
        return aligned_empty((length,), dtype)

    def empty(self, *shape: int) -> Array:
        is_long_vector = len(shape) == 1 and shape[0] >= _PART
        return self.recycled(shape[0], self.dtype) if is_long_vector else super().empty(*shape)

    def _in_parts(self, library: Library, function: str, operands: Sequence[Array]) -> None:
        """Calls a function of a length, then arrays of that length and numbers."""
        length = operands[0].size
        flat = [each.reshape(-1) if np.ndim(each) else float(each) for each in operands]

        def call(span: slice) -> None:
            parts = (each if isinstance(each, float) else each[span] for each in flat)
            library.call(function, span.stop - span.start, *parts)

        if length < 2 * _PART:
            return call(slice(0, length))
        self.each(call, spans(length, _PART))

    def clear(self, vector: np.ndarray) -> None:
        self.each(lambda span: vector[span].view(np.uint8).fill(0), spans(len(vector), _PART))

    def _suit_c(self, *vectors: Array) -> bool:
        return all(
            each is not None
            and each.flags.c_contiguous
            and each.dtype == self.dtype
            and each.shape == vectors[0].shape
            for each in vectors
        )

    def combine(
        self, a: float, x: Array, b: float = 0.0, y: Array = None, out: Array = None
    ) -> Array:
        out = self.empty(*x.shape) if out is None else out
        if not self._suit_c(x, y, out):
            return super().combine(a, x, b, y, out)
        self._in_parts(self._library, "combine", (out, x, y, a, b))
        return out

    def add_dot(self, tally: Array, x: Array, y: Array = None, scale: float = 1.0) -> None:
        if not self._suit_c(x, y):
            return super().add_dot(tally, x, y, scale)
        if x.ndim > 1 or x.size < 2 * _PART:
            return self._call("add_dot", x.size, tally, x, y, float(scale))
        # Cut by the length alone, so that the number of threads does not change the rounding.
        parts = spans(x.size, _PART)
        sums = self.tallies(len(parts))
        self.each(lambda k: self.add_dot(sums[k], x[parts[k]], y[parts[k]]), range(len(parts)))
        tally += scale * sums.sum()

    def subtract_outer(self, matrix: Array, column: Array, row: Array) -> None:
        if not (self._suit_c(matrix) and self._suit_c(column) and self._suit_c(row)):
            return super().subtract_outer(matrix, column, row)
        self.each(
            lambda own: self._call(
                "subtract_outer", len(row), own.stop - own.start, matrix[own], column[own], row
            ),
            spans(len(matrix), max(1, _PART // 2 // len(row))),
        )

    def update(self, rule: Rule, *operands: Array | float) -> None:
        if rule not in self._updates:
            self._updates[rule] = self._device.build((), {}, _update_source(rule))
        values = rule.host_values(operands)
        if not self._suit_c(*(each for each in values if np.ndim(each))):
            return super().update(rule, *operands)
        self._in_parts(self._updates[rule], "update", values)

    def invert_positive(self, matrix: np.ndarray) -> np.ndarray:
        """By Cholesky's factor, in three eighths of the operations."""
        inverse = np.array(matrix, order="C")
        if not invert_lower_triangle(inverse):
            return super().invert_positive(matrix)
        return np.where(np.tri(len(inverse), dtype=bool), inverse, inverse.T)

    def _invert_damped(self, job: Damping) -> None:
        """In place and in the factor's own type, where the shift keeps that accurate."""
        factor = job.factor
        out = job.out
        shift = job.shift
        if self._suit_c(factor, out) and factor.trace() < _MOST_CONDITION * shift:
            out[...] = factor
            out.reshape(-1)[:: len(out) + 1] += shift
            if invert_lower_triangle(out):
                return self._call("mirror", len(out), out)
        super()._invert_damped(job)

    def kronecker_solver(self, layers: Sequence[Inverses]) -> Callable[[Array], Array]:
        files, sizes = tiling.products(self._device.target)
        library = self._device.build(files, sizes)
        return KroneckerSolver(layers, library, sizes, self.empty, self._device.crew)
