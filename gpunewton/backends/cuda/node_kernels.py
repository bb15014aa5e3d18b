"""Launches the kernels of activations, norms, depthwise convolutions and gates."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...nn.nodes import PlainNode
from ...support.arrays import Array, on_device
from ..device import Device
from ..node_kernels import Family, KernelOperation
from ..operations import Trace
from . import notes
from .gpu import Gpu
from .kernels import THREADS, WARP, Grid, Module, ceil_div, image_grid, shared_module, widest

_MOST_BLOCKS = 2**20  # of a kernel that strides over sets of values


class CudaKernelOperation(KernelOperation):
    def __init__(self, node: PlainNode, family: Family, device: Device, gpu: Gpu) -> None:
        super().__init__(node, family, device)
        self._gpu = gpu
        files = ("plain_node.cuh", f"{family.name}.cu")
        self.module = Module(files, (device.dtype,), tuple(family.constants.items()), family.code)

    def weights(self, theta: Array) -> Array:
        return self.node.part_of(theta) if self.node.parameter_count else None

    def _grid(self, kernel: str, rows: int) -> Grid:
        """For the rows of all images. plain_node.cuh describes the three kinds."""
        node = self.node
        family = self.family
        if kernel == "blocks" or (family.name, kernel) == ("gate", "transpose"):
            return Grid((rows, ceil_div(node.out_channels, WARP)))
        if family.name == "channelwise":
            by_pixel = ceil_div(rows * node.positions, THREADS // WARP)
            blocks = (
                by_pixel if family.constants["PER_PIXEL"] else rows * family.constants["GROUPS"]
            )
            return Grid((min(blocks, _MOST_BLOCKS),))
        values = node.inputs if kernel == "transpose" else node.outputs
        if family.name == "depthwise":
            return image_grid(rows, values)
        return image_grid(rows, values // widest(node.out_channels, self._device.dtype))

    def _launch(self, kernel: str, rows: int, **operands: Any) -> None:
        all_rows = len(operands["result"]) * rows
        name = f"{self.family.name}_{kernel}"
        traffic = sum(each.nbytes for each in operands.values() if on_device(each))
        if kernel in ("forward", "transpose"):
            operands["peak"] = notes.peak_to_fill(operands["result"])
        flops = 2 * all_rows * max(self.node.multiply_adds, self.node.outputs)
        with self._device.timed(self.node, name, flops, traffic):
            grid = self._grid(kernel, all_rows)
            self._gpu.launch(self.module, name, grid, *operands.values(), np.int64(all_rows), rows)

    def _add_blocks(self, blocks: Array, total: Array) -> None:
        gradient = self.node.part_of(total)
        grid = Grid((ceil_div(gradient.size, WARP),))
        arguments = gradient, blocks, np.int64(gradient.size), len(blocks)
        with self._device.timed(self.node, "add_parts", blocks.size, blocks.nbytes):
            self._gpu.launch(shared_module(self._device.dtype), "add_parts", grid, *arguments)

    def add(self, base: Array, extra: Array) -> Array:
        base, flat = (each.reshape(-1, self.node.outputs) for each in (base, extra))
        return self._device.algebra.combine(1.0, base, 1.0, flat).reshape(extra.shape)

    def add_product(
        self, jacobian: Array, weights: Any, trace: Trace, direction: Array, total: Array
    ) -> None:
        rows = jacobian.reshape(total.size, -1)
        with self._device.timed(self.node, "explicit_product", 2 * rows.size, rows.nbytes):
            self._device.algebra.matmul(rows, direction[:, None], total.reshape(-1, 1), add=True)

    def add_transposed(self, jacobian: Array, trace: Trace, shares: Array, total: Array) -> None:
        rows = jacobian.reshape(shares.size, -1)
        gradient = self.node.part_of(total)[None]
        with self._device.timed(self.node, "explicit_transpose", 2 * rows.size, rows.nbytes):
            self._device.algebra.matmul(shares.reshape(1, -1), rows, gradient, add=True)
