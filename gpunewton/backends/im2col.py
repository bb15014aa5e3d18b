"""Layer primitives as matrix products on explicit patches, shared by `numpy` and `cuda`.

Patches are (images, positions, depth) and responses (images, rows, positions, filters). A subclass
supplies the data movement around the products.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..nn.network import Stage
from ..support.arrays import Array, spans
from ..support.profiling import Peak
from .device import Backend, Footprint

_LONG_ENOUGH = 0.01  # seconds of a matrix product, to show the peak


class Weights(NamedTuple):
    """Views of one layer's parameters."""

    matrix: Array
    bias: Array
    flat: Array


class Im2colBackend(Backend):
    pattern_bytes_per_unit = 0
    peak_matrix_side = 1024
    peak_copy_bytes = 2**27

    def footprint(self, stage: Stage) -> Footprint:
        real = self.dtype.itemsize
        return Footprint(
            patches=0 if stage.dense else stage.positions * stage.depth * real,
            pattern=self.pattern_bytes_per_unit * stage.outputs,
            responses=stage.positions * stage.filters * real,
            pooled_row=stage.outputs * real,
            explicit_row=stage.parameter_count * real,
        )

    @abstractmethod
    def _im2col(self, stage: Stage, inputs: Array) -> Array: ...

    @abstractmethod
    def _col2im(self, stage: Stage, patches: Array, out: Array) -> None:
        """The transpose of `_im2col`."""

    @abstractmethod
    def _bias_relu_pool(
        self, stage: Stage, responses: Array, bias: Array
    ) -> tuple[Array, Array]: ...

    @abstractmethod
    def _select(self, stage: Stage, pattern: Any, responses: Array, bias: Array) -> Array:
        """Responses plus bias at the choices, and zero at dead units."""

    @abstractmethod
    def _hadamard(
        self,
        stage: Stage,
        pattern: Any,
        jacobian: Array,
        responses: Array,
        bias: Array,
        total: Array,
    ) -> None: ...

    def _matmul(
        self, stage: Stage, kernel: str, left: Array, right: Array, add_to: Array = None
    ) -> Array:
        (rows, inner), columns = left.shape, right.shape[1]
        traffic = (left.size + right.size + rows * columns) * self.dtype.itemsize
        with self.timed(stage, kernel, 2 * rows * inner * columns, traffic):
            return self.algebra.matmul(left, right, add_to, add=add_to is not None)

    def _respond(self, stage: Stage, matrix: Array, patches: Array) -> Array:
        flat = self._matmul(stage, "matmul_respond", patches.reshape(-1, stage.depth), matrix.T)
        return flat.reshape(-1, 1, stage.positions, stage.filters)

    def weights(self, stage: Stage, theta: Array) -> Weights:
        return Weights(*stage.split(theta), stage.parameters(theta))

    def patches(self, stage: Stage, inputs: Array) -> Array:
        return inputs if stage.dense else self._im2col(stage, inputs)

    def forward(self, stage: Stage, weights: Any, patches: Array) -> tuple[Array, Array]:
        responses = self._respond(stage, weights.matrix, patches)
        return self._bias_relu_pool(stage, responses, weights.bias)

    def tangent(
        self, stage: Stage, pattern: Any, direction: Any, patches: Array, weights: Any, moved: Any
    ) -> Array:
        responses = self._respond(stage, direction.matrix, patches)
        if moved is not None:
            rows = self.patches(stage, moved).reshape(-1, stage.depth)
            flat = responses.reshape(-1, stage.filters)
            self._matmul(stage, "matmul_respond", rows, weights.matrix.T, flat)
        return self._select(stage, pattern, responses, direction.bias)

    def hadamard(
        self,
        stage: Stage,
        pattern: Any,
        jacobian: Array,
        direction: Any,
        patches: Any,
        total: Array,
    ) -> None:
        responses = self._respond(stage, direction.matrix, patches)
        self._hadamard(stage, pattern, jacobian, responses, direction.bias, total)

    def input_gradient(self, stage: Stage, pattern: Any, weights: Any, responses: Array) -> Array:
        images, rows = responses.shape[:2]

        def patch_gradient(part: Array) -> Array:
            return self._matmul(
                stage, "matmul_input", part.reshape(-1, stage.filters), weights.matrix
            )

        if stage.dense:
            return patch_gradient(responses).reshape(images, rows, stage.inputs)
        gradient = self.xp.empty((images * rows, stage.inputs), self.dtype)
        # In bands, so that the Jacobian's many rows need no more room for patches than one does.
        for band in spans(images * rows, images):
            part = responses.reshape(images * rows, -1)[band]
            self._col2im(stage, patch_gradient(part), gradient[band])
        return gradient.reshape(images, rows, stage.inputs)

    def new_sum(self, stages: Sequence[Stage]) -> Array:
        return self.xp.zeros(sum(stage.parameter_count for stage in stages), self.dtype)

    def weight_gradient(
        self, stage: Stage, pattern: Any, patches: Array, responses: Array, total: Array
    ) -> None:
        matrix, bias = stage.split(total)
        responses = responses.reshape(-1, stage.filters)
        self._matmul(stage, "matmul_weight", responses.T, patches.reshape(-1, stage.depth), matrix)
        # A product with ones, as column sums of a tall matrix are slow in both array libraries.
        ones = self.algebra.ones(len(responses))
        self._matmul(stage, "matmul_bias", ones[None], responses, bias[None])

    def explicit_jacobian(
        self, stage: Stage, pattern: Any, patches: Array, cotangent: Array
    ) -> Array:
        images, classes = cotangent.shape[:2]
        jacobian = self.xp.empty((images, classes, stage.parameter_count), self.dtype)
        ones = self.xp.broadcast_to(
            self.algebra.ones(stage.positions), (images, 1, stage.positions)
        )
        for k in range(classes):
            responses = self.scatter(stage, pattern, self.algebra.copy(cotangent[:, k]))[:, 0]
            matrices = jacobian[:, k, : -stage.filters].reshape(images, stage.filters, stage.depth)
            traffic = responses.nbytes + patches.nbytes
            with self.timed(stage, "matmul_explicit", 2 * images * stage.multiply_adds, traffic):
                self.algebra.matmul(responses.transpose(0, 2, 1), patches, matrices)
                self.algebra.matmul(ones, responses, jacobian[:, k, None, -stage.filters :])
        return jacobian

    def explicit_product(self, stage: Stage, jacobian: Array, direction: Any, total: Array) -> None:
        rows, column = jacobian.reshape(total.size, -1), direction.flat.reshape(-1, 1)
        self._matmul(stage, "explicit_product", rows, column, total.reshape(-1, 1))

    def explicit_transpose(
        self, stage: Stage, jacobian: Array, weights: Array, total: Array
    ) -> None:
        own, rows = stage.parameters(total), jacobian.reshape(weights.size, -1)
        self._matmul(stage, "explicit_transpose", weights.reshape(1, -1), rows, own[None])

    def _measure_peak(self) -> Peak:
        algebra, room = self.algebra, self.memory_budget() // 8 // self.dtype.itemsize
        rng, flops = np.random.default_rng(0), 0.0
        side = min(256, math.isqrt(room))
        while side <= min(self.peak_matrix_side, math.isqrt(room)):
            matrix = self.asarray(rng.random((side, side), self.dtype))
            seconds = self._fastest(partial(algebra.matmul, matrix, matrix))
            flops = max(flops, 2 * side**3 / seconds)
            side *= 2
            if seconds > _LONG_ENOUGH:
                break
        count = min(self.peak_copy_bytes // self.dtype.itemsize, room)
        source, target = algebra.empty(count), algebra.empty(count)
        source.fill(1)
        return Peak(
            flops, 2 * source.nbytes / self._fastest(partial(self.xp.copyto, target, source))
        )
