"""An affine node on the GPU by the paper's formulation: our kernels move the data, and cuBLAS
multiplies."""

from __future__ import annotations

import numpy as np

from ...nn.nodes import IMAGES
from ...support.arrays import Array
from ...support.threads import lazy
from .. import indices
from ..fused_nodes import Affine
from ..im2col import AffineWeights, Im2col
from ..operations import row_count
from . import notes
from .common import CudaCommon
from .kernels import Module, ceil_div, class_grid, node_module
from .launching import LaunchingDevice

_FILES = "im2col col2im bias_relu_pool pool_select pool_scatter hadamard hadamard_transpose"
_IN_FLIGHT = 4  # images, as in im2col.cu


def im2col_module(node: Affine, dtype: np.dtype) -> Module:
    return node_module(node, dtype, f"{_FILES} add_live sample_positions")


class CudaIm2col(Im2col):
    def __init__(self, node: Affine, device: LaunchingDevice) -> None:
        super().__init__(node, device)
        self.common = CudaCommon(node, device, im2col_module(node, device.dtype))
        self._gpu = device.gpu
        covered_pixels = 0 if node.source == IMAGES else node.height * node.width
        if not self._input_is_patches:
            self.held_bytes = 4 * node.size**2 * (node.positions + covered_pixels)

    @lazy
    def _table(self) -> Array:
        return self._gpu.table(indices.patch_pixels(self.node))

    @lazy
    def _covering(self) -> Array:
        return self._gpu.table(indices.covering_positions(self.node))

    def _im2col(self, inputs: Array) -> Array:
        node, common, images = self.node, self.common, len(inputs)
        patches = common.empty(images, node.positions, node.depth)
        grid = common.grid(ceil_div(images, _IN_FLIGHT), node.positions * node.depth, node.channels)
        common.launch("im2col", 0, grid, inputs, self._table, patches, np.int64(images))
        return patches

    def _col2im(self, patches: Array, out: Array) -> None:
        grid = self.common.grid(len(out), self.node.inputs, self.node.channels)
        arguments = patches, self._covering, out, np.int64(len(out))
        self.common.launch("col2im", patches.size, grid, *arguments)

    def _activate(
        self, responses: Array, bias: Array, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        output, choice = self.common.new_output(len(responses), choose)
        arrays = responses, bias, addend, output, choice, notes.peak_to_fill(output)
        self.common.on_outputs("bias_relu_pool", 2 * responses.size, len(responses), arrays)
        return output, choice

    def select(self, pattern: Array, responses: Array, weights: AffineWeights) -> Array:
        output = self.common.empty(*pattern.shape)
        arrays = responses, weights.bias, pattern, output
        self.common.on_outputs("pool_select", output.size, len(output), arrays)
        return output

    def scatter(self, pattern: Array, cotangent: Array) -> Array:
        images, rows = len(pattern), row_count(self.node, cotangent)
        responses = self.common.empty(images, rows, self.node.positions, self.node.filters)
        self.common.on_outputs("pool_scatter", 0, images, (cotangent, pattern, responses), rows)
        return responses

    def hadamard_sum(
        self, pattern: Array, jacobian: Array, responses: Array, bias: Array, total: Array
    ) -> None:
        images, classes = total.shape
        arguments = jacobian, responses, bias, pattern, total, classes
        self.common.launch("hadamard", 2 * jacobian.size, class_grid(images, classes), *arguments)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, shares: Array) -> Array:
        images, classes = shares.shape
        responses = self.common.empty(images, 1, self.node.positions, self.node.filters)
        arrays = jacobian, shares, pattern, responses
        self.common.on_outputs("hadamard_transpose", 2 * jacobian.size, images, arrays, classes)
        return responses
