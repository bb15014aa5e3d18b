"""The damped Gauss-Newton matrix of a small network, written out and factored.

Its condition is the square of the Jacobian's, and beyond float32. So the host forms and factors it
in float64, and the device applies the inverse as W·Wᵀ, which stays positive whatever is rounded.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..support.arrays import Array, spans, to_host
from ..support.threads import one_blas_thread
from .feed import Selection
from .image_parts import Chunk, rows_of
from .training_set import TrainingSet

_IMAGES_AT_ONCE = 512
_LEAST_DAMPING = 1e-13  # of the trace; it outweighs the rounding of a singular matrix
_HOST_SQUARES = 3  # the sum, a term of it or its factor, and the factor's inverse


def _own_sum(f: TrainingSet, theta: Array, sample: Selection) -> np.ndarray:
    """Of JᵀBJ over this rank's images, from one backward pass for each output."""
    assert sample.targets
    targets = sample.targets
    rows = np.arange(sample.count) if sample.rows is None else sample.rows
    weights = np.ones(sample.count) if targets.weights is None else to_host(targets.weights)

    def root(part: Selection, noise: Array, chunk: Chunk) -> Array:
        assert part.targets
        return f.ends.loss_root(
            f.loss, chunk.outputs, part.targets.take(chunk.span), noise[chunk.span]
        )

    total = np.zeros((f.net.size, f.net.size))
    for span in spans(sample.count, _IMAGES_AT_ONCE):
        part = sample._replace(rows=rows[span], targets=targets.take(span))
        for unit in np.eye(f.net.classes):
            noise = f.device.asarray(np.outer(np.sqrt(weights[span]), unit))
            roots = to_host(rows_of(f, theta, part, partial(root, part, noise))).astype(np.float64)
            total += roots.T @ roots
    return total


def dense_inverse(
    f: TrainingSet, theta: Array, sample: Selection, images: int, damping: float
) -> Callable[[Array], Array]:
    """What gives (G + damping·I)⁻¹·vector, for the sample of so many `images` on all ranks."""
    from scipy.linalg import lapack

    size = f.net.size
    doubles = (_HOST_SQUARES * size + min(_IMAGES_AT_ONCE, sample.count)) * size
    values = doubles * 8 // f.device.dtype.itemsize + size * size
    with f.holding("the whole Gauss-Newton matrix", values, "parts"), one_blas_thread():
        matrix = f.ranks.sum(_own_sum(f, theta, sample))
        matrix /= images
        shift = damping + f.weight_decay + _LEAST_DAMPING * np.trace(matrix)
        matrix[np.diag_indices(size)] += shift
        upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        # Only a matrix of zeros or with a NaN has no factor, and CG then reports its breakdown.
        root = f.device.asarray(np.eye(size) if failed else lapack.dtrtri(upper)[0].T)

    def solve(vector: Array) -> Array:
        half = f.algebra.matmul(root, vector[:, None])
        return f.algebra.matmul(root.T, half).reshape(-1)

    return solve
