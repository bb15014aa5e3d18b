"""What all of a fused node's kernels on the GPU share, and those of a pool or an addition."""

from __future__ import annotations

import numpy as np

from ...support import profiling
from ...support.arrays import Array
from ..fused_nodes import Fused, Mixing
from ..fused_operation import Derivatives, FusedOperation
from ..operations import row_count
from . import notes
from .kernels import (
    THREADS,
    WARP,
    Argument,
    Grid,
    Module,
    ceil_div,
    image_grid,
    node_module,
    shared_module,
    widest,
)
from .launching import LaunchingDevice

PARTS_SHARE = 1 / 16  # of a memory limit
_MOST_PARTS = 512  # of a sum
_PARTS_BYTES = 2**25
_TEAM_PACKS = 8  # as in global_mean.cu
_LEAST_SHARED_PIXELS = 32  # of a global mean, which give each team of a block one
_LONG_RUN = 4 * THREADS  # the values of a block of add_long_parts


class CudaCommon:
    label = ""  # which kernels the node has, if there was a choice

    def __init__(self, node: Fused, device: LaunchingDevice, module: Module) -> None:
        self.node = node
        self.device = device
        self.module = module
        self.empty = device.algebra.empty

    def launch(
        self,
        kernel: str,
        flops: int,
        grid: Grid,
        *arguments: Argument,
        module: Module | None = None,
    ) -> None:
        if self.label and (recording := profiling.current()):
            recording.candidates[self.node.name] = self.label
        self.device.launch(self.node, module or self.module, kernel, flops, grid, *arguments)

    def grid(self, images: int, values: int, depth: int) -> Grid:
        """One thread for each pack of the values, which lie in pixels of this depth."""
        return image_grid(images, values // widest(depth, self.device.dtype))

    def on_outputs(
        self, kernel: str, flops: int, images: int, arrays: tuple[Array, ...], *sizes: int
    ) -> None:
        grid = self.grid(images, self.node.outputs, self.node.filters)
        self.launch(kernel, flops, grid, *arrays, np.int64(images), *sizes)

    def new_output(self, images: int, choose: bool) -> tuple[Array, Array]:
        output = self.empty(images, self.node.outputs)
        return output, self.device.xp.empty(output.shape, np.int16) if choose else None

    def add_live(self, base: Array, extra: Array, choice: Array) -> Array:
        result = self.empty(*extra.shape)
        arrays = base, extra, choice, result, notes.peak_to_fill(result)
        self.on_outputs("add_live", extra.size, len(extra), arrays, row_count(self.node, extra))
        return result

    def _sample(self, kernel: str, width: int, positions: Array, *arrays: Array) -> Array:
        rows = self.empty(*positions.shape, width)
        counts = np.int64(positions.size), positions.shape[1]
        self.launch(kernel, 0, image_grid(positions.size, width), *arrays, positions, rows, *counts)
        return rows

    def sample_patches(self, inputs: Array, positions: Array) -> Array:
        return self._sample("sample_patches", self.node.depth + 1, positions, inputs)

    def sample_responses(self, cotangent: Array, choice: Array, positions: Array) -> Array:
        return self._sample("sample_responses", self.node.filters, positions, cotangent, choice)

    def room_for_parts(self) -> tuple[int, int]:
        """The most parts in which a weight gradient may be summed, and their bytes."""
        room = min(self.device.memory_limit * PARTS_SHARE, _PARTS_BYTES)
        part = self.node.parameter_count * self.device.dtype.itemsize
        count = max(1, min(_MOST_PARTS, int(room // part)))
        return count, count * part

    def add_parts(self, total: Array, parts: Array) -> None:
        """Of each part, as many values as the total has."""
        is_long = total.size >= _LONG_RUN * self.device.gpu.multiprocessors
        kernel = "add_long_parts" if is_long else "add_parts"
        grid = Grid((ceil_div(total.size, _LONG_RUN if is_long else WARP),))
        arguments = total, parts, np.int64(total.size), np.int64(parts.shape[1]), len(parts)
        self.launch(kernel, parts.size, grid, *arguments, module=shared_module(total.dtype))


def _shares_pixels(node: Fused) -> bool:
    is_large = node.height * node.width >= _LEAST_SHARED_PIXELS
    return isinstance(node, Mixing) and node.is_global_mean and is_large


class CudaMixing(Derivatives):
    def __init__(self, common: CudaCommon) -> None:
        self.node = common.node
        self._common = common
        self._shares_pixels = _shares_pixels(common.node)

    def _global_mean(self, inputs: Array, output: Array, choice: Array, peak: Array) -> None:
        packs = self.node.filters // widest(self.node.filters, inputs.dtype)
        grid = Grid((len(inputs), ceil_div(packs, _TEAM_PACKS)))
        self._common.launch("global_mean", inputs.size, grid, inputs, output, choice, peak)

    def forward(
        self, weights: None, inputs: Array, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        output, choice = self._common.new_output(len(inputs), choose)
        peak = notes.peak_to_fill(output)
        if self._shares_pixels:
            self._global_mean(inputs, output, choice, peak)
        else:
            arrays = inputs, addend, output, choice, peak
            self._common.on_outputs("mix_forward", inputs.size, len(inputs), arrays)
        return output, choice

    def respond(self, pattern: Array, weights: None, patches: Array, base: None) -> Array:
        output = self._common.empty(*pattern.shape)
        if self._shares_pixels:
            self._global_mean(patches, output, None, None)
        else:
            arrays = patches, pattern, output
            self._common.on_outputs("mix_tangent", patches.size, len(patches), arrays)
        return output

    def input_gradient(self, pattern: Array, weights: None, responses: Array) -> Array:
        node, common = self.node, self._common
        rows = row_count(node, responses)
        all_rows = len(pattern) * rows
        gradient = common.empty(len(pattern), rows, node.inputs)
        grid = common.grid(all_rows, node.inputs, node.channels)
        arrays = responses, pattern, gradient, notes.peak_to_fill(gradient)
        common.launch("mix_transpose", gradient.size, grid, *arrays, np.int64(all_rows), rows)
        return gradient


def mixing_module(node: Mixing, dtype: np.dtype) -> Module:
    files = "mixing global_mean add_live" if _shares_pixels(node) else "mixing add_live"
    return node_module(node, dtype, files)


def mixing_operation(node: Mixing, device: LaunchingDevice) -> FusedOperation:
    common = CudaCommon(node, device, mixing_module(node, device.dtype))
    mixing = CudaMixing(common)
    return FusedOperation(mixing.forward, mixing, common)
