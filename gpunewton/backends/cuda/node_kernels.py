"""Launches the kernels of activations, norms, depthwise convolutions and gates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...nn.nodes import Node, PlainNode
from ...support.arrays import Array
from ..fusing import activations_taken
from ..node_kernels import Family, FamilyOperation, family_of, is_depthwise
from ..operations import Trace
from . import notes
from .kernels import (
    THREADS,
    WARP,
    Grid,
    Module,
    ceil_div,
    image_grid,
    kernels_in,
    shared_module,
    widest,
)
from .launching import LaunchingDevice

_MOST_BLOCKS = 2**20  # of a kernel that strides over its work
_DEPTHWISE_PIXELS = 112  # of a block: about two runs for each of its warps


def families(nodes: Sequence[Node]) -> dict[int, Family]:
    """Of the nodes that have one, by their index."""
    taken = activations_taken(nodes, is_depthwise)
    found = {node.index: family_of(node, taken.get(node.index)) for node in nodes}
    return {index: family for index, family in found.items() if family}


def family_module(family: Family, dtype: np.dtype) -> Module:
    files = "plain_node.cuh", f"{family.name}.cu"
    constants = family.constants | {"ACTIVATES": family.activates}
    return Module(files, (dtype,), tuple(constants.items()), family.code)


class CudaFamilyOperation(FamilyOperation):
    _device: LaunchingDevice

    def __init__(self, node: PlainNode, family: Family, device: LaunchingDevice) -> None:
        super().__init__(node, family, device)
        self._module = family_module(family, device.dtype)
        # By job, which ends each name that the file defines.
        self._kernels = {name.rpartition("_")[2]: name for name in kernels_in(self._module)}

    def _grid(self, job: str, rows: int) -> Grid:
        """For the rows of all images. plain_node.cuh describes the kinds."""
        node = self.node
        family = self.family
        groups = ceil_div(node.out_channels, WARP)
        if (family.name, job) == ("depthwise", "blocks"):
            return Grid((rows * family.constants["SIZE_Y"], groups))
        if job == "blocks" or (family.name, job) == ("gate", "transpose"):
            return Grid((rows, groups))
        if family.name == "channelwise":
            by_pixel = ceil_div(rows * node.positions, THREADS // WARP)
            blocks = (
                by_pixel if family.constants["PER_PIXEL"] else rows * family.constants["GROUPS"]
            )
            return Grid((min(blocks, _MOST_BLOCKS),))
        values = node.inputs if job == "transpose" else node.outputs
        if family.name == "depthwise":
            blocks = ceil_div(rows * values // node.out_channels, _DEPTHWISE_PIXELS)
            return Grid((min(blocks, ceil_div(_MOST_BLOCKS, groups)) * groups,))
        return image_grid(rows, values // widest(node.out_channels, self._device.dtype))

    def _launch(self, job: str, rows: int, **operands: Array) -> None:
        all_rows = len(operands["result"]) * rows
        if job in ("forward", "transpose"):
            operands["peak"] = notes.peak_to_fill(operands["result"])
        flops = 2 * all_rows * max(self.node.multiply_adds, self.node.outputs)
        grid = self._grid(job, all_rows)
        arguments = *operands.values(), np.int64(all_rows), rows
        self._device.launch(self.node, self._module, self._kernels[job], flops, grid, *arguments)

    def _add_blocks(self, blocks: Array, total: Array) -> None:
        gradient = self.node.part_of(total)
        grid = Grid((ceil_div(gradient.size, WARP),))
        arguments = gradient, blocks, np.int64(gradient.size), len(blocks)
        module = shared_module(self._device.dtype)
        self._device.launch(self.node, module, "add_parts", blocks.size, grid, *arguments)

    def add(self, base: Array, extra: Array) -> Array:
        base, flat = (each.reshape(-1, self.node.outputs) for each in (base, extra))
        return self._device.algebra.combine(1.0, base, 1.0, flat).reshape(extra.shape)

    def add_product(
        self, jacobian: Array, weights: Array, trace: Trace, direction: Array, total: Array
    ) -> None:
        rows = jacobian.reshape(total.size, -1)
        with self._device.timed(self.node, "explicit_product", 2 * rows.size, rows.nbytes):
            self._device.algebra.matmul(rows, direction[:, None], total.reshape(-1, 1), add=True)

    def add_transposed(self, jacobian: Array, trace: Trace, shares: Array, total: Array) -> None:
        rows = jacobian.reshape(shares.size, -1)
        gradient = self.node.part_of(total)[None]
        with self._device.timed(self.node, "explicit_transpose", 2 * rows.size, rows.nbytes):
            self._device.algebra.matmul(shares.reshape(1, -1), rows, gradient, add=True)
