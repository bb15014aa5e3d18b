"""Launches the kernels of activations, norms, depthwise convolutions and gates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...nn.layers.activation import Elementwise
from ...nn.layers.batch_norm import GroupedNorm
from ...nn.nodes import Node, PlainNode
from ...support.arrays import Array
from ..fusing import activations_taken
from ..node_kernels import (
    Family,
    FamilyOperation,
    family_of,
    grouped_norm_family,
    is_depthwise,
    is_rescaling,
)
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
_LINE_BYTES = 128  # of the cache
_SUMS_OVER_PIXELS = {
    ("gate", "transpose"),
    *(("length", job) for job in ("forward", "tangent", "second")),
}
_NO_ACTIVATION = (
    "INLINE void formula(real* value, real* slope, real x) { *value = x, *slope = 1; }\n"
)


def _activates(node: Node) -> bool:
    return is_depthwise(node) or is_rescaling(node) or isinstance(node, GroupedNorm)


def _family(node: Node, activation: Elementwise | None) -> Family | None:
    if isinstance(node, GroupedNorm):
        grouped = grouped_norm_family(node, activation)
        return grouped if activation else grouped._replace(code=grouped.code + _NO_ACTIVATION)
    return family_of(node, activation)


def families(nodes: Sequence[Node]) -> dict[int, Family]:
    """Of the nodes that have one, by their index."""
    taken = activations_taken(nodes, _activates)
    found = {node.index: _family(node, taken.get(node.index)) for node in nodes}
    own = {index: family for index, family in found.items() if family}
    for index, activation in taken.items():
        if own[index].name == "grouped_norm":  # which finds the slopes again
            own[activation.index] = own[activation.index]._replace(saved=0)
    return own


def makers(nodes: Sequence[Node]) -> dict[int, int]:
    """The node whose kernel applies an activation in its place, by the activation's index."""
    return {own.index: index for index, own in activations_taken(nodes, _activates).items()}


def only_activates(family: Family) -> bool:
    """Whether its forward kernel is that of activating.cuh."""
    return family.name == "elementwise" or (family.name == "channelwise" and family.activates)


def norm_lanes(channels: int, dtype: np.dtype) -> int:
    """The threads of grouped_norm.cu that lie side by side at one pixel."""
    pack = widest(channels, dtype)
    return min(_LINE_BYTES // (pack * dtype.itemsize), 1 << (channels // pack - 1).bit_length())


def family_module(family: Family, dtype: np.dtype) -> Module:
    files = ["plain_node.cuh"]
    constants = family.constants | {"ACTIVATES": family.activates}
    if only_activates(family) or family.name == "grouped_norm":
        files += ["tensor_instructions.cuh", "halves.cuh", "copying.cuh", "activating.cuh"]
        constants["AMPERE"] = False
    if family.name == "grouped_norm":
        constants["LANES"] = norm_lanes(constants["CHANNELS"], dtype)
    return Module((*files, f"{family.name}.cu"), (dtype,), tuple(constants.items()), family.code)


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
        if job == "blocks" or (family.name, job) in _SUMS_OVER_PIXELS:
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

    def _add_blocks(self, blocks: Array, total: Array, biases: bool = True) -> None:
        gradient = self.node.part_of(total, biases)
        grid = Grid((ceil_div(gradient.size, WARP),))
        sizes = np.int64(gradient.size), np.int64(self.node.parameter_count), len(blocks)
        arguments = gradient, blocks, *sizes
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
