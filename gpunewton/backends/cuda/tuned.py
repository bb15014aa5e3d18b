"""The candidates' kernels, which gather their patches themselves, and an affine node's operation
from those that were chosen. They sum a weight gradient in parts, which add_parts.cu then adds."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ..fused_nodes import Affine
from ..fused_operation import Derivatives, Forward, FusedOperation
from ..im2col import AffineWeights, LazyPatches
from ..operations import Trace, row_count
from . import notes
from .candidates import CARRYING_WARPS, Candidate
from .im2col import CudaIm2col
from .kernels import THREADS, WARP, Grid, ceil_div, class_grid, image_grid, widest
from .launching import LaunchingDevice

_STREAMING_BLOCKS = 4  # on a multiprocessor, for a kernel that only streams
_LEAST_RUN = 8  # rows, of a kernel that only streams them
_ON_TILES = {
    "thin": ("thin_respond", "thin_weight_gradient"),
    "sparse": ("sparse_respond", "sparse_weight_gradient"),
    "gathered": ("gathered_respond", "gathered_weight_gradient"),
}


def _conv_forward(im2col: CudaIm2col, own: Candidate) -> Forward:
    """A block takes some items, which are squares of outputs or strips of them."""
    node, common = im2col.node, im2col.common
    side = max(node.pool, 2)
    down, across = (ceil_div(length * node.pool, side) for length in node.out_shape[:2])
    pack = widest(node.filters, common.device.dtype)
    if own.kind == "winograd":
        kernel, threads = "winograd_forward", THREADS // 2
        image_items, block_items = down * across, 16 * own["OWN_SQUARES"]
        block_filters = 8 * pack
    else:
        kernel, threads = "tiled_forward", THREADS
        image_items, block_items = down * ceil_div(across, own["STRIP"]), own["STRIPS"]
        block_filters = own["LANES"] * own["OWN_PACKS"] * pack
    launch = partial(common.launch, kernel, module=own.module)

    def forward(
        weights: AffineWeights, patches: LazyPatches, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        images = len(patches.inputs)
        output, choice = common.new_output(images, choose)
        blocks = ceil_div(images * image_items, block_items), ceil_div(node.filters, block_filters)
        arrays = patches.inputs, weights.flat, addend, output, choice, notes.peak_to_fill(output)
        launch(2 * images * node.multiply_adds, Grid(blocks, (threads,)), *arrays, np.int64(images))
        return output, choice

    return forward


class Combination(NamedTuple):
    """Responses that are not written out: a cotangent, or a Jacobian's rows under `shares`."""

    cotangent: Array
    shares: Array = None


class _Gathering(Derivatives):
    node: Affine

    def __init__(self, im2col: CudaIm2col, own: Candidate) -> None:
        self.node = im2col.node
        self.held_bytes = im2col.held_bytes
        self._im2col = im2col
        self._own = own
        self._common = im2col.common
        self._launch = partial(im2col.common.launch, module=own.module)
        self._most_parts, self.passing_bytes = im2col.common.room_for_parts()

    def _runs(self, blocks_each: int, resident: int) -> int:
        """As many as the GPU holds at once: more would only load the weights more often."""
        return max(1, resident * self._common.device.gpu.multiprocessors // blocks_each)

    def _parts(self, items: int, runs: int, least: int) -> tuple[Array, int]:
        """Room for the parts of a sum, and the items that go into each."""
        run = max(least, ceil_div(items, min(self._most_parts, runs)))
        return self._common.empty(ceil_div(items, run), self.node.parameter_count), run

    def weights(self, folded: Array) -> AffineWeights:
        return self._im2col.weights(folded)

    def patches(self, inputs: Array) -> LazyPatches:
        return self._im2col.patches(inputs)


class SmallDense(_Gathering):
    def _multiply(self, inputs: Array, *arrays: Array, adds: bool = False) -> None:
        images = len(inputs)
        grid = Grid((ceil_div(images, THREADS // WARP),))
        flops = 2 * images * self.node.multiply_adds
        self._launch("dense_respond", flops, grid, inputs, *arrays, np.int64(images), int(adds))

    def forward(
        self, weights: AffineWeights, patches: LazyPatches, addend: None, choose: bool
    ) -> tuple[Array, Array]:
        output, choice = self._common.new_output(len(patches.inputs), choose)
        self._multiply(patches.inputs, weights.matrix, weights.bias, None, output, choice)
        return output, choice

    def respond(
        self, pattern: Array, weights: AffineWeights, patches: LazyPatches, base: Array
    ) -> Array:
        adds = base is not None
        output, bias = (base, None) if adds else (self._common.empty(*pattern.shape), weights.bias)
        self._multiply(patches.inputs, weights.matrix, bias, pattern, output, None, adds=adds)
        return output

    def hadamard(
        self, trace: Trace, jacobian: Array, direction: AffineWeights, total: Array
    ) -> None:
        responses = self.respond(trace.pattern, direction._replace(bias=None), trace.patches, None)
        self._im2col.hadamard_sum(trace.pattern, jacobian, responses, direction.bias, total)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, shares: Array) -> Array:
        return self._im2col.hadamard_transpose(pattern, jacobian, shares)

    def weight_gradient(
        self, trace: Trace, responses: Array, total: Array, biases: bool = True
    ) -> None:
        images, across = len(trace.pattern), ceil_div(self.node.channels + 1, THREADS)
        parts, run = self._parts(images, self._runs(across, _STREAMING_BLOCKS), _LEAST_RUN)
        arguments = trace.patches.inputs, trace.pattern, responses, parts, np.int64(images), run
        flops = 2 * images * self.node.multiply_adds
        self._launch("dense_weight_gradient", flops, Grid((across, len(parts))), *arguments)
        self._common.add_parts(self.node.part_of(total, biases), parts)

    def input_gradient(self, pattern: Array, weights: AffineWeights, responses: Array) -> Array:
        node = self.node
        images, rows = len(pattern), row_count(node, responses)
        gradient = self._common.empty(images, rows, node.inputs)
        arguments = responses, pattern, weights.matrix, gradient, np.int64(images), rows
        flops = 2 * gradient.size * node.filters
        self._launch("dense_input_gradient", flops, image_grid(images, node.inputs), *arguments)
        return gradient


class SparseConv(_Gathering):
    """On the kernels of tiles.cuh. Their operations are counted as if every chosen unit were
    live."""

    def __init__(self, im2col: CudaIm2col, own: Candidate) -> None:
        super().__init__(im2col, own)
        node = self.node
        self._respond_kernel, self._gradient_kernel = _ON_TILES[own.kind]
        down = ceil_div(node.out_height, own["TILE_HEIGHT"])
        self._tiles = down * ceil_div(node.out_width, own["TILE_WIDTH"])
        self._filter_blocks = ceil_div(node.filters, own["BLOCK_FILTERS"])
        self._slabs = ceil_div(node.channels, own["SLAB"])
        self._resident = own["RESIDENT_BLOCKS"]
        self._flops = 2 * node.outputs * node.depth

    def _respond_by_tiles(
        self, arrays: tuple[Array, ...], slabs: range, adds: bool = False, classes: int = 0
    ) -> None:
        images, down = len(arrays[0]), self._filter_blocks * len(slabs)
        run = ceil_div(images * self._tiles, self._runs(down, self._resident))
        grid = Grid((ceil_div(images * self._tiles, run), down))
        flops = images * self._flops * len(slabs) // self._slabs
        sizes = np.int64(images), run, slabs.start, int(adds), classes
        self._launch(self._respond_kernel, flops, grid, *arrays, *sizes)

    def respond(
        self, pattern: Array, weights: AffineWeights, patches: LazyPatches, base: Array
    ) -> Array:
        adds = base is not None
        output, bias = (base, None) if adds else (self._common.empty(*pattern.shape), weights.bias)
        arrays = patches.inputs, weights.matrix, bias, pattern, None, output
        for slab in range(self._slabs):
            self._respond_by_tiles(arrays, range(slab, slab + 1), adds or slab > 0)
        return output

    def hadamard(
        self, trace: Trace, jacobian: Array, direction: AffineWeights, total: Array
    ) -> None:
        parts = self._common.empty(self._filter_blocks * self._slabs * self._tiles, total.size)
        factors = trace.patches.inputs, direction.matrix, direction.bias
        arrays = *factors, trace.pattern, jacobian, parts
        self._respond_by_tiles(arrays, range(self._slabs), classes=total.shape[1])
        self._common.add_parts(total, parts)

    def scatter(self, pattern: Array, cotangent: Array) -> Combination:
        return Combination(cotangent)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, shares: Array) -> Combination:
        return Combination(jacobian, shares)

    def _sum(self, trace: Trace, responses: Combination, parts: Array, rows: int, run: int) -> None:
        all_rows = len(trace.pattern) * rows
        grid = Grid((parts.size // self.node.parameter_count, self._filter_blocks * self._slabs))
        classes = 0 if responses.shares is None else responses.shares.shape[1]
        arrays = trace.patches.inputs, trace.pattern, *responses, parts
        sizes = np.int64(all_rows), rows, run, classes
        self._launch(self._gradient_kernel, all_rows * self._flops, grid, *arrays, *sizes)

    def weight_gradient(
        self, trace: Trace, responses: Combination, total: Array, biases: bool = True
    ) -> None:
        runs = self._runs(self._filter_blocks * self._slabs, self._resident)
        parts, run = self._parts(len(trace.pattern) * self._tiles, runs, 1)
        self._sum(trace, responses, parts, 1, run)
        self._common.add_parts(self.node.part_of(total, biases), parts)

    def input_gradient(
        self, pattern: Array, weights: AffineWeights, responses: Combination
    ) -> Array:
        node = self.node
        images, rows = len(pattern), row_count(node, responses.cotangent)
        by_one_row, by_several = self._own.more_modules
        fills_half = 2 * rows > dict(by_several.constants)["ROWS"]
        module = by_several if rows > 1 and fills_half else by_one_row
        sizes = dict(module.constants)
        patches = ceil_div(node.height, sizes["HIGH"]) * ceil_div(node.width, sizes["WIDE"])
        blocks = ceil_div(images * patches * ceil_div(node.channels, WARP), CARRYING_WARPS)
        grid = Grid((blocks, ceil_div(rows, sizes["ROWS"])), (CARRYING_WARPS * WARP,))
        gradient = self._common.empty(images, rows, node.inputs)
        arguments = responses.cotangent, pattern, weights.matrix, gradient, np.int64(images), rows
        flops = images * rows * self._flops
        self._launch("sparse_input_gradient", flops, grid, *arguments, module=module)
        return gradient

    def explicit_jacobian(self, trace: Trace, cotangent: Array) -> Array:
        jacobian = self._common.empty(*cotangent.shape[:2], self.node.parameter_count)
        self._sum(trace, Combination(cotangent), jacobian, cotangent.shape[1], self._tiles)
        return jacobian

    def explicit_product(self, jacobian: Array, direction: AffineWeights, total: Array) -> None:
        images, classes = total.shape
        arguments = jacobian, direction.flat, total, classes
        self._launch("explicit_product", 2 * jacobian.size, class_grid(images, classes), *arguments)

    def explicit_transpose(self, jacobian: Array, shares: Array, total: Array) -> None:
        count = self.node.parameter_count
        across = ceil_div(count // widest(count, jacobian.dtype), THREADS)
        parts, run = self._parts(shares.size, self._runs(across, _STREAMING_BLOCKS), _LEAST_RUN)
        arguments = jacobian, shares, parts, np.int64(shares.size), run
        grid = Grid((across, len(parts)))
        self._launch("explicit_transpose", 2 * jacobian.size, grid, *arguments)
        self._common.add_parts(self.node.part_of(total), parts)


def assemble(
    node: Affine,
    device: LaunchingDevice,
    forward: Candidate | None = None,
    derivatives: Candidate | None = None,
    trains: bool = True,
    label: str = "",
) -> FusedOperation:
    """Im2col does each job that has no candidate. A profile shows the `label`."""
    im2col = CudaIm2col(node, device)
    im2col.common.label = label
    operation = FusedOperation(im2col.forward, im2col, im2col.common)
    if derivatives:
        operation.derivatives = (SmallDense if node.dense else SparseConv)(im2col, derivatives)
    if forward:
        own = SmallDense(im2col, forward).forward if node.dense else _conv_forward(im2col, forward)
        operation.forward = own
    elif derivatives:
        # On patches of its own, which the trace would otherwise keep for nothing.
        operation.forward = lambda weights, patches, addend, choose: im2col.forward(
            weights, im2col.patches(patches.inputs), addend, choose
        )
    if derivatives or not trains:
        sizes = im2col.footprint
        passing = 0 if forward else ceil_div(sizes.patches + sizes.responses, 2)
        operation.footprint = sizes._replace(patches=0, responses=passing)
    return operation
