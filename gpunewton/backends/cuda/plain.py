"""The nodes on the GPU by the paper's formulation: our kernels move the data, and cuBLAS
multiplies."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...nn.nodes import IMAGES
from ...support import profiling
from ...support.arrays import Array, on_device
from ...support.threads import lazy
from .. import indices
from ..device import Device
from ..fused import FusedOperation
from ..fused_nodes import Affine, Mixing
from ..im2col import Im2col
from . import notes
from .gpu import Gpu
from .kernels import (
    THREADS,
    WARP,
    Grid,
    Module,
    ceil_div,
    class_grid,
    image_grid,
    node_module,
    shared_module,
    widest,
)

_AFFINE_FILES = "im2col col2im bias_relu_pool pool_select pool_scatter hadamard hadamard_transpose"
_MOST_PARTS = 512  # of a sum
_PARTS_BYTES = 2**25
PARTS_SHARE = 1 / 16  # of a memory limit
_LONG_RUN = 4 * THREADS  # the values of a block of add_long_parts
_IN_FLIGHT = 4  # images, as in im2col.cu


def plain_module(node: Affine, dtype: np.dtype) -> Module:
    return node_module(node, dtype, f"{_AFFINE_FILES} add_live sample_positions")


class CudaOperation(FusedOperation):
    _device: Device
    _gpu: Gpu
    module: Module
    candidate = ""  # which kernels it has, if there was a choice
    held_bytes = passing_bytes = 0  # all the while, and within one call

    def launch(
        self, kernel: str, flops: int, grid: Grid, *arguments: Any, module: Module | None = None
    ) -> None:
        traffic = sum(argument.nbytes for argument in arguments if on_device(argument))
        if self.candidate and (recording := profiling.current()):
            recording.candidates[self.node.name] = self.candidate
        with self._device.timed(self.node, kernel, flops, traffic):
            self._gpu.launch(module or self.module, kernel, grid, *arguments)

    def _grid(self, images: int, values: int, depth: int) -> Grid:
        """One thread for each pack of the values, which lie in pixels of this depth."""
        return image_grid(images, values // widest(depth, self._device.dtype))

    def _on_outputs(
        self, kernel: str, flops: int, images: int, arrays: tuple[Array, ...], *sizes: int
    ) -> None:
        grid = self._grid(images, self.node.outputs, self.node.filters)
        self.launch(kernel, flops, grid, *arrays, np.int64(images), *sizes)

    def empty(self, *shape: int) -> Array:
        return self._device.algebra.empty(*shape)

    def new_output(self, images: int, choose: bool) -> tuple[Array, Array]:
        output = self.empty(images, self.node.outputs)
        return output, self._device.xp.empty(output.shape, np.int16) if choose else None

    def add_live(self, base: Array, extra: Array, choice: Array) -> Array:
        result = self.empty(*extra.shape)
        arrays = base, extra, choice, result, notes.peak_to_fill(result)
        self._on_outputs("add_live", extra.size, len(extra), arrays, self.rows(extra))
        return result


class CudaMixing(CudaOperation):
    def __init__(self, node: Mixing, device: Device, gpu: Gpu) -> None:
        self.node, self._device, self._gpu = node, device, gpu
        self.module = node_module(node, device.dtype, "mixing add_live")

    def forward(
        self, weights: Any, patches: Array, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        result = self.new_output(len(patches), choose)
        arrays = patches, addend, *result, notes.peak_to_fill(result[0])
        self._on_outputs("mix_forward", patches.size, len(patches), arrays)
        return result

    def tangent(
        self, pattern: Array, direction: Any, patches: Any, weights: Any, moved: Array
    ) -> Array:
        output = self.empty(*pattern.shape)
        self._on_outputs("mix_tangent", moved.size, len(moved), (moved, pattern, output))
        return output

    def input_gradient(self, pattern: Array, weights: Any, responses: Array) -> Array:
        node, rows = self.node, self.rows(responses)
        gradient, count = self.empty(len(pattern), rows, node.inputs), len(pattern) * rows
        grid = self._grid(count, node.inputs, node.channels)
        self.launch(
            "mix_transpose",
            gradient.size,
            grid,
            responses,
            pattern,
            gradient,
            notes.peak_to_fill(gradient),
            np.int64(count),
            rows,
        )
        return gradient


class PlainAffine(CudaOperation, Im2col):
    def __init__(self, node: Affine, device: Device, gpu: Gpu) -> None:
        Im2col.__init__(self, node, device)
        self._gpu = gpu
        self.module = plain_module(node, device.dtype)
        pixels = node.positions + node.height * node.width * (node.source != IMAGES)
        self.held_bytes = 0 if self._input_is_patches else 4 * node.size**2 * pixels

    def _parts_that_fit(self) -> int:
        """Of a weight gradient that is summed in parts."""
        device = self._device
        room = min(device.memory_limit * PARTS_SHARE, _PARTS_BYTES)
        part = self.node.parameter_count * device.dtype.itemsize
        return max(1, min(_MOST_PARTS, int(room // part)))

    def _add_parts(self, total: Array, parts: Array) -> None:
        is_long = total.size >= _LONG_RUN * self._gpu.multiprocessors
        kernel = "add_long_parts" if is_long else "add_parts"
        grid = Grid((ceil_div(total.size, _LONG_RUN if is_long else WARP),))
        arguments = total, parts, np.int64(total.size), len(parts)
        self.launch(kernel, parts.size, grid, *arguments, module=shared_module(total.dtype))

    @lazy
    def _table(self) -> Array:
        return self._gpu.table(indices.patch_pixels(self.node))

    @lazy
    def _covering(self) -> Array:
        return self._gpu.table(indices.covering_positions(self.node))

    def _im2col(self, inputs: Array) -> Array:
        node, images = self.node, len(inputs)
        patches = self.empty(images, node.positions, node.depth)
        grid = self._grid(ceil_div(images, _IN_FLIGHT), node.positions * node.depth, node.channels)
        self.launch("im2col", 0, grid, inputs, self._table, patches, np.int64(images))
        return patches

    def _col2im(self, patches: Array, out: Array) -> None:
        grid = self._grid(len(out), self.node.inputs, self.node.channels)
        self.launch("col2im", patches.size, grid, patches, self._covering, out, np.int64(len(out)))

    def _activate(
        self, responses: Array, bias: Array, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        result = self.new_output(len(responses), choose)
        arrays = responses, bias, addend, *result, notes.peak_to_fill(result[0])
        self._on_outputs("bias_relu_pool", 2 * responses.size, len(responses), arrays)
        return result

    def _select(self, pattern: Array, responses: Array, bias: Array) -> Array:
        output = self.empty(*pattern.shape)
        self._on_outputs(
            "pool_select", output.size, len(output), (responses, bias, pattern, output)
        )
        return output

    def scatter(self, pattern: Array, cotangent: Array) -> Array:
        images, rows = len(pattern), self.rows(cotangent)
        responses = self.empty(images, rows, self.node.positions, self.node.filters)
        self._on_outputs("pool_scatter", 0, images, (cotangent, pattern, responses), rows)
        return responses

    def _hadamard(
        self, pattern: Array, jacobian: Array, responses: Array, bias: Array, total: Array
    ) -> None:
        images, classes = total.shape
        arguments = jacobian, responses, bias, pattern, total, classes
        self.launch("hadamard", 2 * jacobian.size, class_grid(images, classes), *arguments)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, weights: Array) -> Array:
        images, classes = weights.shape
        responses = self.empty(images, 1, self.node.positions, self.node.filters)
        arrays = jacobian, weights, pattern, responses
        self._on_outputs("hadamard_transpose", 2 * jacobian.size, images, arrays, classes)
        return responses

    def _sample(
        self, kernel: str, arrays: tuple[Array, ...], positions: Array, width: int
    ) -> Array:
        rows, counts = (
            self.empty(*positions.shape, width),
            (np.int64(positions.size), positions.shape[1]),
        )
        self.launch(kernel, 0, image_grid(positions.size, width), *arrays, positions, rows, *counts)
        return rows

    def sample_patches(self, inputs: Array, positions: Array) -> Array:
        return self._sample("sample_patches", (inputs,), positions, self.node.depth + 1)

    def sample_responses(self, cotangent: Array, choice: Array, positions: Array) -> Array:
        return self._sample("sample_responses", (cotangent, choice), positions, self.node.filters)
