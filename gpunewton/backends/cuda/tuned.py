"""An affine node on kernels that gather their patches themselves. What they lack stays plain."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ...support.arrays import Array
from ..device import Device
from ..fused_nodes import Affine
from . import notes
from .candidates import CARRYING_WARPS, Candidate
from .gpu import Gpu
from .kernels import THREADS, WARP, Grid, ceil_div, class_grid, image_grid, widest
from .plain import PlainAffine

_STREAMING_BLOCKS = 4  # on a multiprocessor, for a kernel that only streams
_LEAST_RUN = 8  # rows, of a kernel that only streams them


class Combination(NamedTuple):
    """Responses that are not written out: a cotangent, or a Jacobian's rows under `weights`."""

    cotangent: Array
    weights: Array = None


class FusedForward(PlainAffine):
    """With plain derivatives, which make their patches when they first need them."""

    def __init__(self, node: Affine, device: Device, gpu: Gpu, forward: Candidate | None) -> None:
        super().__init__(node, device, gpu)
        self._forward = forward

    def without_patches(self) -> None:
        """For a node whose derivatives need none."""
        own = self.footprint
        passing = 0 if self._forward else (own.patches + own.responses + 1) // 2
        self.footprint = own._replace(patches=0, responses=passing)

    def forward(
        self, weights: Any, patches: Any, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        if (own := self._forward) is None:
            return super().forward(weights, patches, addend, choose)
        node, inputs, images = self.node, patches.inputs, len(patches.inputs)
        result, flops = self.new_output(images, choose), 2 * images * node.multiply_adds
        if own.kind == "dense":
            arguments = inputs, weights.matrix, weights.bias, None, *result, np.int64(images), 0
            self.launch(
                "dense_respond",
                flops,
                Grid((ceil_div(images, THREADS // WARP),)),
                *arguments,
                module=own.module,
            )
            return result
        side = max(node.pool, 2)
        down, across = (ceil_div(length * node.pool, side) for length in node.out_shape[:2])
        pack = widest(node.filters, self._device.dtype)
        if own.kind == "winograd":
            blocks = (
                ceil_div(images * down * across, 16 * own["OWN_SQUARES"]),
                ceil_div(node.filters, 8 * pack),
            )
            grid = Grid(blocks, (THREADS // 2,))
        else:
            strips, filters = (
                images * down * ceil_div(across, own["STRIP"]),
                own["LANES"] * own["OWN_PACKS"] * pack,
            )
            grid = Grid((ceil_div(strips, own["STRIPS"]), ceil_div(node.filters, filters)))
        self.launch(
            f"{own.kind}_forward",
            flops,
            grid,
            inputs,
            weights.flat,
            addend,
            *result,
            notes.peak_to_fill(result[0]),
            np.int64(images),
            module=own.module,
        )
        return result


class FusedAffine(FusedForward):
    """Weight gradients are summed in parts, which a second kernel adds in a fixed order."""

    def __init__(
        self,
        node: Affine,
        device: Device,
        gpu: Gpu,
        forward: Candidate | None,
        derivatives: Candidate,
    ) -> None:
        super().__init__(node, device, gpu, forward)
        self._own = derivatives
        self._most_parts = self._parts_that_fit()
        self.passing_bytes = self._most_parts * node.parameter_count * device.dtype.itemsize
        self.without_patches()

    def _run(self, kernel: str, flops: int, grid: Grid, *arguments: Any) -> None:
        self.launch(kernel, flops, grid, *arguments, module=self._own.module)

    def _runs(self, blocks_each: int, resident: int) -> int:
        """As many as the GPU holds at once: more would only load the weights more often."""
        return max(1, resident * self._gpu.multiprocessors // blocks_each)

    def _parts(
        self,
        items: int,
        blocks_each: int,
        resident: int = _STREAMING_BLOCKS,
        least: int = _LEAST_RUN,
    ) -> tuple[Array, int]:
        """Room for the parts of a sum, and the items that go into each."""
        run = max(least, ceil_div(items, min(self._most_parts, self._runs(blocks_each, resident))))
        return self.empty(ceil_div(items, run), self.node.parameter_count), run

    @abstractmethod
    def _respond_into(
        self, output: Array, pattern: Array, inputs: Array, matrix: Array, bias: Array, add: int
    ) -> None:
        """matrix·φ(inputs) + bias at the live units. The bias may be None."""

    def tangent(
        self, pattern: Array, direction: Any, patches: Any, weights: Any, moved: Array
    ) -> Array:
        output = self.empty(*pattern.shape)
        self._respond_into(output, pattern, patches.inputs, direction.matrix, direction.bias, 0)
        if moved is not None:
            self._respond_into(output, pattern, moved, weights.matrix, None, 1)
        return output

    def scatter(self, pattern: Array, cotangent: Array) -> Combination:
        return Combination(cotangent)


class SmallDense(FusedAffine):
    def _respond_into(
        self, output: Array, pattern: Array, inputs: Array, matrix: Array, bias: Array, add: int
    ) -> None:
        grid, flops = (
            Grid((ceil_div(len(output), THREADS // WARP),)),
            2 * len(output) * self.node.multiply_adds,
        )
        self._run(
            "dense_respond",
            flops,
            grid,
            inputs,
            matrix,
            bias,
            pattern,
            output,
            None,
            np.int64(len(output)),
            add,
        )

    def hadamard(
        self, pattern: Array, jacobian: Array, direction: Any, patches: Any, total: Array
    ) -> None:
        responses = self.empty(*pattern.shape)
        self._respond_into(responses, pattern, patches.inputs, direction.matrix, None, 0)
        self._hadamard(pattern, jacobian, responses, direction.bias, total)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, weights: Array) -> Combination:
        return Combination(super().hadamard_transpose(pattern, jacobian, weights))

    def weight_gradient(
        self, pattern: Array, patches: Any, responses: Combination, total: Array
    ) -> None:
        images, across = len(pattern), ceil_div(self.node.channels + 1, THREADS)
        parts, run = self._parts(images, across)
        arguments = patches.inputs, pattern, responses.cotangent, parts, np.int64(images), run
        self._run(
            "dense_weight_gradient",
            2 * images * self.node.multiply_adds,
            Grid((across, len(parts))),
            *arguments,
        )
        self._add_parts(self.node.part_of(total), parts)

    def input_gradient(self, pattern: Array, weights: Any, responses: Combination) -> Array:
        images, rows = len(pattern), self.rows(responses.cotangent)
        gradient = self.empty(images, rows, self.node.inputs)
        arguments = responses.cotangent, pattern, weights.matrix, gradient, np.int64(images), rows
        self._run(
            "dense_input_gradient",
            2 * gradient.size * self.node.filters,
            image_grid(images, self.node.inputs),
            *arguments,
        )
        return gradient


class SparseConv(FusedAffine):
    """On the kernels of tiles.cuh. Their operations are counted as if every chosen unit were
    live."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        node, own = self.node, self._own
        self._tiles = ceil_div(node.out_height, own["TILE_HEIGHT"]) * ceil_div(
            node.out_width, own["TILE_WIDTH"]
        )
        self._filter_blocks = ceil_div(node.filters, own["BLOCK_FILTERS"])
        self._slabs, self._flops = (
            ceil_div(node.channels, own["SLAB"]),
            2 * node.outputs * node.depth,
        )

    def _respond_by_tiles(
        self, arrays: tuple[Array, ...], slabs: range, add: int, classes: int = 0
    ) -> None:
        images, down = len(arrays[0]), self._filter_blocks * len(slabs)
        run = ceil_div(images * self._tiles, self._runs(down, self._own["RESIDENT_BLOCKS"]))
        grid, flops = (
            Grid((ceil_div(images * self._tiles, run), down)),
            images * self._flops * len(slabs) // self._slabs,
        )
        self._run(
            f"{self._own.kind}_respond",
            flops,
            grid,
            *arrays,
            np.int64(images),
            run,
            slabs.start,
            add,
            classes,
        )

    def _respond_into(
        self, output: Array, pattern: Array, inputs: Array, matrix: Array, bias: Array, add: int
    ) -> None:
        for slab in range(self._slabs):
            self._respond_by_tiles(
                (inputs, matrix, bias, pattern, None, output),
                range(slab, slab + 1),
                int(add or slab > 0),
            )

    def hadamard(
        self, pattern: Array, jacobian: Array, direction: Any, patches: Any, total: Array
    ) -> None:
        parts = self.empty(self._filter_blocks * self._slabs * self._tiles, total.size)
        self._respond_by_tiles(
            (patches.inputs, direction.matrix, direction.bias, pattern, jacobian, parts),
            range(self._slabs),
            0,
            total.shape[1],
        )
        self._add_parts(total, parts)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, weights: Array) -> Combination:
        return Combination(jacobian, weights)

    def _sum(
        self,
        pattern: Array,
        inputs: Array,
        responses: Combination,
        parts: Array,
        rows: int,
        run: int,
    ) -> None:
        count = len(pattern) * rows
        grid = Grid((parts.size // self.node.parameter_count, self._filter_blocks * self._slabs))
        classes = 0 if responses.weights is None else responses.weights.shape[1]
        arguments = inputs, pattern, *responses, parts, np.int64(count), rows, run, classes
        self._run(f"{self._own.kind}_weight_gradient", count * self._flops, grid, *arguments)

    def weight_gradient(
        self, pattern: Array, patches: Any, responses: Combination, total: Array
    ) -> None:
        parts, run = self._parts(
            len(pattern) * self._tiles,
            self._filter_blocks * self._slabs,
            self._own["RESIDENT_BLOCKS"],
            1,
        )
        self._sum(pattern, patches.inputs, responses, parts, 1, run)
        self._add_parts(self.node.part_of(total), parts)

    def input_gradient(self, pattern: Array, weights: Any, responses: Combination) -> Array:
        node = self.node
        images = len(pattern)
        rows = self.rows(responses.cotangent)
        by_one_row, by_several = self._own.more_modules
        fills_half = 2 * rows > dict(by_several.constants)["ROWS"]
        module = by_several if rows > 1 and fills_half else by_one_row
        sizes = dict(module.constants)
        patches = ceil_div(node.height, sizes["HIGH"]) * ceil_div(node.width, sizes["WIDE"])
        blocks = ceil_div(images * patches * ceil_div(node.channels, WARP), CARRYING_WARPS)
        grid = Grid((blocks, ceil_div(rows, sizes["ROWS"])), (CARRYING_WARPS * WARP,))
        gradient = self.empty(images, rows, node.inputs)
        arguments = responses.cotangent, pattern, weights.matrix, gradient, np.int64(images), rows
        flops = images * rows * self._flops
        self.launch("sparse_input_gradient", flops, grid, *arguments, module=module)
        return gradient

    def explicit_jacobian(self, pattern: Array, patches: Any, cotangent: Array) -> Array:
        jacobian = self.empty(*cotangent.shape[:2], self.node.parameter_count)
        self._sum(
            pattern,
            patches.inputs,
            Combination(cotangent),
            jacobian,
            cotangent.shape[1],
            self._tiles,
        )
        return jacobian

    def explicit_product(self, jacobian: Array, direction: Any, total: Array) -> None:
        images, classes = total.shape
        arguments = jacobian, direction.flat, total, classes
        self._run("explicit_product", 2 * jacobian.size, class_grid(images, classes), *arguments)

    def explicit_transpose(self, jacobian: Array, weights: Array, total: Array) -> None:
        count = self.node.parameter_count
        across = ceil_div(count // widest(count, self._device.dtype), THREADS)
        parts, run = self._parts(weights.size, across)
        self._run(
            "explicit_transpose",
            2 * jacobian.size,
            Grid((across, len(parts))),
            jacobian,
            weights,
            parts,
            np.int64(weights.size),
            run,
        )
        self._add_parts(self.node.part_of(total), parts)


def assemble(
    node: Affine,
    device: Device,
    gpu: Gpu,
    forward: Candidate | None,
    derivatives: Candidate | None,
) -> FusedForward:
    """None stands for the plain path."""
    if derivatives is None:
        return FusedForward(node, device, gpu, forward)
    return (SmallDense if derivatives.kind == "dense" else SparseConv)(
        node, device, gpu, forward, derivatives
    )
