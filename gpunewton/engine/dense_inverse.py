"""The damped Gauss-Newton matrix of a small network, written out and factored.

Its condition is the square of the Jacobian's, and beyond float32. So the host forms and factors it
in float64, and the device applies the inverse as W·Wᵀ, which stays positive whatever is rounded.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..support.arrays import Array, spans, to_host
from ..support.threads import one_blas_thread
from .feed import Batch
from .function import BatchFunction
from .image_parts import root_columns, rows_of

_IMAGES_AT_ONCE = 512
_LEAST_DAMPING = 1e-13  # of the trace; it outweighs the rounding of a singular matrix
_HOST_SQUARES = 3  # the sum, a term of it or its factor, and the factor's inverse


def _own_sum(f: BatchFunction, theta: Array, sample: Batch) -> np.ndarray:
    """Of JᵀBJ over this rank's images, from one backward pass for each output."""
    rows = np.arange(sample.own.count) if sample.own.rows is None else sample.own.rows
    total = np.zeros((f.net.size, f.net.size))
    for span in spans(len(rows), _IMAGES_AT_ONCE):
        part = sample.own._replace(rows=rows[span], targets=sample.targets.take(span))
        for seed in root_columns(f, part):
            roots = to_host(rows_of(f, theta, part, seed)).astype(np.float64)
            total += roots.T @ roots
    return total


def dense_inverse(
    f: BatchFunction, theta: Array, sample: Batch, damping: float
) -> Callable[[Array], Array]:
    """What gives (G + damping·I)⁻¹·vector."""
    from scipy.linalg import lapack

    size = f.net.size
    doubles = (_HOST_SQUARES * size + min(_IMAGES_AT_ONCE, sample.own.count)) * size
    values = doubles * 8 // f.device.dtype.itemsize + size * size
    with f.holding("the whole Gauss-Newton matrix", values, "parts"), one_blas_thread():
        matrix = f.ranks.sum(_own_sum(f, theta, sample))
        matrix /= sample.images
        shift = damping + f.penalty.weight_decay + _LEAST_DAMPING * np.trace(matrix)
        matrix[np.diag_indices(size)] += shift
        upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        # Only a matrix of zeros or with a NaN has no factor, and CG then reports its breakdown.
        root = f.device.asarray(np.eye(size) if failed else lapack.dtrtri(upper)[0].T)

    def solve(vector: Array) -> Array:
        half = f.algebra.matmul(root, vector[:, None])
        return f.algebra.matmul(root.T, half).reshape(-1)

    return solve
