"""Vectors in one pass each by kernels/cpu/vectors.c, and inverses by LAPACK."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...support.arrays import Array
from ...support.threads import one_blas_thread
from ..algebra import Algebra
from .library import Library


class CpuAlgebra(Algebra):
    def __init__(self, dtype: np.dtype, thread_count: Callable[[], int], library: Library) -> None:
        super().__init__(dtype, thread_count)
        self._call = library.call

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
        self._call("combine", x.size, out, x, y, float(a), float(b))
        return out

    def add_dot(self, tally: Array, x: Array, y: Array = None, scale: float = 1.0) -> None:
        if not self._suit_c(x, y):
            return super().add_dot(tally, x, y, scale)
        self._call("add_dot", x.size, tally, x, y, float(scale))

    def momentum_step(
        self,
        theta: Array,
        velocity: Array,
        direction: Array,
        momentum: float,
        rates: Array,
        length2: Array = None,
        least: float = 0.0,
    ) -> None:
        rate = rates[0] if length2 is None else rates[0] / np.sqrt(np.maximum(length2[0], least))
        self._call(
            "momentum_step", theta.size, theta, velocity, direction, float(momentum), float(rate)
        )

    def adam_step(self, *arguments: Array) -> None:
        *vectors, rates = arguments[:5]
        self._call("adam_step", vectors[0].size, *vectors, *map(float, (*rates, *arguments[5:])))

    def invert_positive(self, matrix: np.ndarray) -> np.ndarray:
        """By Cholesky's factor, in three eighths of the operations."""
        from scipy.linalg import lapack

        with one_blas_thread():  # now that SciPy's own is loaded
            root, failed = lapack.dpotrf(matrix.T)
            if failed:
                return super().invert_positive(matrix)
            upper, _ = lapack.dpotri(root, overwrite_c=True)
        inverse = upper + upper.T
        np.fill_diagonal(inverse, upper.diagonal())
        return inverse
