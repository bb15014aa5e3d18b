"""An affine node as matrix products on explicit patches: the paper's formulation.

`numpy` and `cuda` share it. Patches are (images·positions, depth) and responses (images, rows,
positions, filters). A subclass supplies the data movement around the products.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, spans
from ..support.profiling import Peak, fastest
from ..support.threads import lazy
from .device import Device
from .fused_nodes import Affine
from .fused_operation import Derivatives
from .operations import Footprint, Trace

_LONG_ENOUGH = 0.01  # seconds of a matrix product, to show the peak


class AffineWeights(NamedTuple):
    """Views of one node's folded weights."""

    matrix: Array
    bias: Array
    flat: Array


class LazyPatches:
    """They are written out when a kernel first needs that, which some never do."""

    def __init__(self, inputs: Array, write: Callable[[Array], Array]) -> None:
        self.inputs = inputs
        self._write = write

    @lazy
    def written(self) -> Array:
        return self._write(self.inputs)


class Im2col(Derivatives, ABC):
    node: Affine
    pattern_bytes_per_unit = 0

    def __init__(self, node: Affine, device: Device) -> None:
        self.node, self._device, self._algebra = node, device, device.algebra
        real = device.dtype.itemsize
        self.footprint = Footprint(
            patches=0 if self._input_is_patches else node.positions * node.depth * real,
            pattern=self.pattern_bytes_per_unit * node.outputs,
            responses=node.positions * node.filters * real,
            pooled_row=node.outputs * real,
            explicit_row=node.parameter_count * real,
            inputs=node.inputs * real,
        )

    @property
    def _input_is_patches(self) -> bool:
        node = self.node
        return (node.size, node.stride, node.pool, node.pad) == (1, 1, 1, 0)

    @abstractmethod
    def _im2col(self, inputs: Array) -> Array: ...

    @abstractmethod
    def _col2im(self, patches: Array, out: Array) -> None:
        """The transpose of `_im2col`."""

    @abstractmethod
    def _activate(
        self, responses: Array, bias: Array, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        """Bias, pooling, the addition and ReLU."""

    @abstractmethod
    def hadamard_sum(
        self, pattern: Array, jacobian: Array, responses: Array, bias: Array, total: Array
    ) -> None: ...

    def _matmul(self, kernel: str, left: Array, right: Array, add_to: Array = None) -> Array:
        (rows, inner), columns = left.shape, right.shape[1]
        traffic = (left.size + right.size + rows * columns) * left.itemsize
        with self._device.timed(self.node, kernel, 2 * rows * inner * columns, traffic):
            return self._algebra.layer_matmul(left, right, add_to)

    def respond(
        self, pattern: Array, weights: AffineWeights, patches: LazyPatches, base: Array
    ) -> Array:
        """(images·positions, filters), without the bias."""
        return self._matmul("matmul_respond", patches.written, weights.matrix.T, base)

    def _rows(self, inputs: Array) -> Array:
        patches = inputs if self._input_is_patches else self._im2col(inputs)
        return patches.reshape(-1, self.node.depth)

    def weights(self, folded: Array) -> AffineWeights:
        return AffineWeights(*self.node.split(folded), self.node.part_of(folded))

    def patches(self, inputs: Array) -> LazyPatches:
        return LazyPatches(inputs, self._rows)

    def forward(
        self, weights: AffineWeights, patches: LazyPatches, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        responses = self.respond(None, weights, patches, None)
        by_image = responses.reshape(-1, 1, self.node.positions, self.node.filters)
        return self._activate(by_image, weights.bias, addend, choose)

    def hadamard(
        self, trace: Trace, jacobian: Array, direction: AffineWeights, total: Array
    ) -> None:
        responses = self.respond(trace.pattern, direction, trace.patches, None)
        self.hadamard_sum(trace.pattern, jacobian, responses, direction.bias, total)

    def input_gradient(self, pattern: Array, weights: AffineWeights, responses: Array) -> Array:
        node, (images, rows) = self.node, responses.shape[:2]

        def patch_gradient(part: Array) -> Array:
            return self._matmul("matmul_input", part.reshape(-1, node.filters), weights.matrix)

        if self._input_is_patches:
            return patch_gradient(responses).reshape(images, rows, node.inputs)
        gradient = self._algebra.empty(images * rows, node.inputs)
        # In bands, so that the Jacobian's many rows need no more room for patches than one does.
        for band in spans(images * rows, images):
            self._col2im(patch_gradient(responses.reshape(images * rows, -1)[band]), gradient[band])
        return gradient.reshape(images, rows, node.inputs)

    def weight_gradient(
        self, trace: Trace, responses: Array, total: Array, biases: bool = True
    ) -> None:
        matrix, bias = self.node.split(total)
        responses = responses.reshape(-1, self.node.filters)
        self._matmul("matmul_weight", responses.T, trace.patches.written, matrix)
        if biases:
            # A product with ones, as column sums of a tall matrix are slow in both array libraries.
            ones = self._algebra.ones(len(responses))
            self._matmul("matmul_bias", ones[None], responses, bias[None])

    def explicit_jacobian(self, trace: Trace, cotangent: Array) -> Array:
        node, algebra, (images, classes) = self.node, self._algebra, cotangent.shape[:2]
        jacobian = algebra.empty(images, classes, node.parameter_count)
        ones = algebra.xp.broadcast_to(algebra.ones(node.positions), (images, 1, node.positions))
        patches = trace.patches.written.reshape(images, node.positions, node.depth)
        for k in range(classes):
            responses = self.scatter(trace.pattern, algebra.copy(cotangent[:, k]))[:, 0]
            matrices = jacobian[:, k, : -node.filters].reshape(images, node.filters, node.depth)
            flops, traffic = 2 * images * node.multiply_adds, responses.nbytes + patches.nbytes
            with self._device.timed(node, "matmul_explicit", flops, traffic):
                algebra.matmul(responses.transpose(0, 2, 1), patches, matrices)
                algebra.matmul(ones, responses, jacobian[:, k, None, -node.filters :])
        return jacobian

    def explicit_product(self, jacobian: Array, direction: AffineWeights, total: Array) -> None:
        rows, column = jacobian.reshape(total.size, -1), direction.flat.reshape(-1, 1)
        self._matmul("explicit_product", rows, column, total.reshape(-1, 1))

    def explicit_transpose(self, jacobian: Array, shares: Array, total: Array) -> None:
        own, rows = self.node.part_of(total), jacobian.reshape(shares.size, -1)
        self._matmul("explicit_transpose", shares.reshape(1, -1), rows, own[None])


def matmul_peak(device: Device, largest_side: int, copy_bytes: int) -> Peak:
    """By a large matrix product, and by a copy."""
    algebra, room = device.algebra, device.memory_budget() // 8 // device.dtype.itemsize
    rng, flops = np.random.default_rng(0), 0.0
    side = min(256, math.isqrt(room))
    while side <= min(largest_side, math.isqrt(room)):
        matrix = device.asarray(rng.random((side, side), device.dtype))
        seconds = fastest(device, partial(algebra.matmul, matrix, matrix))
        flops = max(flops, 2 * side**3 / seconds)
        side *= 2
        if seconds > _LONG_ENOUGH:
            break
    count = min(copy_bytes // device.dtype.itemsize, room)
    source, target = algebra.empty(count), algebra.empty(count)
    source.fill(1)
    return Peak(flops, 2 * source.nbytes / fastest(device, partial(algebra.assign, target, source)))
