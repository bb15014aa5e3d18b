"""A wide convolution on tensor cores, with float16 factors and float32 sums.

Weights, activations and gradients stay in float32. Each is copied to float16 under a scale of its
own, which keeps it from overflowing and underflowing. It has no Jacobian, as only the mini-batch
solvers and their models take it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...support.arrays import Array
from ...support.threads import lazy
from ..device import Device
from ..fused_nodes import Affine
from . import notes, tensor_tables
from .candidates import Candidate, Role
from .gpu import Gpu
from .kernels import THREADS, Grid, Module, ceil_div, image_grid, node_module
from .notes import Halves
from .plain import PlainAffine
from .tensor_tables import CHUNK_VALUES, Frame
from .tensor_weights import TO_HALVES, LayerWeights, WideLayers, WideWeights
from .trials import Contest

_TURING, _AMPERE = 75, 80
_FEWEST_FILTERS = _LEAST_DEPTH = 64
_WIDTHS = (128, 96, 64)  # the columns of a tile
# As in tensor_tiles.cuh.
_ROWS = 128
_THREADS = 128
_PANEL = 32
_RESIDENT_BLOCKS = 2
_LEAST_RUN = 8 * _PANEL  # positions, which repay the writing of a part
_FLOAT = np.dtype(np.float32)
_MOST_PEAK_BLOCKS = 512
_NO_COPY = (None,) * 7 + (0, 0)  # the last arguments of tensor_forward


def serves(node: Affine, role: Role, device: Device, gpu: Gpu) -> bool:
    is_wanted = device.precision == "auto" and device.dtype == _FLOAT
    is_wide = node.filters >= _FEWEST_FILTERS and node.depth >= _LEAST_DEPTH and not node.dense
    in_chunks = node.filters % CHUNK_VALUES == 0 and not (role.passes_back and node.channels % 2)
    return is_wanted and is_wide and in_chunks and node.pool <= 2 and gpu.architecture >= _TURING


def _widths(columns: int) -> tuple[int, int]:
    """The widest that wastes least, and the one for a product with too few tiles of that."""
    return min(_WIDTHS, key=lambda width: -columns % width), _WIDTHS[-1]


def _module_of(kernel: str, width: int, pool: int, gpu: Gpu) -> Module:
    constants = {"AMPERE": gpu.architecture >= _AMPERE, "COLUMNS": width}
    if kernel == "forward":
        constants["PLACES"] = pool**2
    files = "tensor_instructions.cuh", "halves.cuh", "tensor_tiles.cuh", f"tensor_{kernel}.cu"
    return Module(files, (_FLOAT,), tuple(constants.items()))


def checks(node: Affine, role: Role, gpu: Gpu) -> list[Contest]:
    """Of each kernel that the node may use. They are made on one small layer, whose tiles overhang
    on every side."""
    sizes = {
        "height": 9,
        "width": 8,
        "channels": 134,
        "filters": 136,
        "size": 3,
        "stride": 2,
        "pad": 1,
    }
    outputs = {"out_height": 5 // node.pool, "out_width": 4 // node.pool, "pool": node.pool}
    place = {"name": "wide layers", "index": 1, "layer": 1, "source": 0, "offset": 0}
    layer = Affine(relu=True, **place, **sizes, **outputs)  # type: ignore[arg-type]
    widths = {*_widths(node.filters), *(_widths(node.channels) if role.passes_back else ())}
    jobs = {"forward": ["forward"]}
    if role.trains:
        jobs["derivatives"] = ["forward", "input_gradient", "weight_gradient"]
    contests = []
    for job, kernels in jobs.items():
        for width in sorted(widths):
            first, *others = (_module_of(kernel, width, node.pool, gpu) for kernel in kernels)
            entrant = Candidate(f"tensor core 128x{width}", "tensor", first, (*others, TO_HALVES))
            contests.append(Contest(job, layer, Role(True, True), [entrant]))
    return contests


def own_module(node: Affine) -> Module:
    """What a wide layer's derivatives need beside the kernels that serve all such layers."""
    return node_module(node, _FLOAT, "add_live sample_positions")


class Operand:
    """A layer's inputs. Their copy in float16 is made when it is first needed."""

    def __init__(self, inputs: Array, narrow: Callable[[Array], Halves]) -> None:
        self.inputs = inputs
        self._narrow = narrow

    @lazy
    def halves(self) -> Halves:
        return self._narrow(self.inputs)


class TensorAffine(PlainAffine):
    candidate = "float16 on tensor cores"

    def __init__(
        self,
        node: Affine,
        device: Device,
        gpu: Gpu,
        width: int | None = None,
        layers: WideLayers | None = None,
        reader: Affine | None = None,
    ) -> None:
        """A `width` is that of every tile. `layers` are all the wide ones of its network, and the
        `reader` is one that takes its output next."""
        super().__init__(node, device, gpu)
        self._width = width
        self.layers = layers or WideLayers([node], device, gpu)
        self.module = own_module(node)
        self._inputs = tensor_tables.input_frame(node)
        self._responses = tensor_tables.response_frame(node)
        self._copy = tensor_tables.input_frame(reader) if reader else None
        self._depth_chunks = node.size**2 * self._inputs.pixel_chunks
        chunk_bytes = 2 * CHUNK_VALUES
        copy_chunks = self._copy.chunks if self._copy else 0
        self.footprint = self.footprint._replace(
            patches=self._inputs.chunks * chunk_bytes,
            responses=max(self._responses.chunks, copy_chunks) * chunk_bytes // 2,
        )
        tables = 2 * (node.positions + node.height * node.width) + 3 * node.parameter_count // 64
        # A step holds the weights, and beside them perhaps a direction.
        weights = 2 * tensor_tables.weight_chunks(node) * chunk_bytes
        self.held_bytes = 4 * (tables + copy_chunks) + weights
        self._most_parts = self._parts_that_fit()
        self.passing_bytes = self._most_parts * node.parameter_count * _FLOAT.itemsize

    @lazy
    def _patches(self) -> tensor_tables.Patches:
        return tensor_tables.Patches(*map(self._gpu.table, tensor_tables.patches(self.node)))

    @lazy
    def _reaches(self) -> list[tensor_tables.Reach]:
        reaches = tensor_tables.reaches(self.node)
        return [tensor_tables.Reach(*map(self._gpu.table, each)) for each in reaches]

    @lazy
    def _placing(self) -> tensor_tables.Placing:
        assert self._copy
        return tensor_tables.Placing(*map(self._gpu.table, tensor_tables.placing(self._copy)))

    def _peak_of(self, values: Array) -> Array:
        if (peak := notes.peak_of(values)) is None:
            peak = notes.new_peaks(self._gpu)
            grid = Grid((min(ceil_div(values.size, 4 * THREADS), _MOST_PEAK_BLOCKS),))
            self.launch("find_peak", 0, grid, values, peak, np.int64(values.size), module=TO_HALVES)
        return peak

    def _new_halves(self, frame: Frame, images: int, peak: Array) -> Halves:
        size = (images * frame.chunks + 1) * CHUNK_VALUES
        return Halves(self._device.xp.empty(size, np.uint16), self.empty(1), peak)

    def _to_halves(self, frame: Frame, choice: Array, values: Array) -> Halves:
        if choice is None and (written := notes.take_copy(values, frame)):
            return written
        images = len(values)
        halves = self._new_halves(frame, images, self._peak_of(values))
        arrays = values, choice, halves.peak, halves.values, halves.unit
        grid = image_grid(images, frame.chunks)
        self.launch("to_halves", 0, grid, *arrays, np.int64(images), *frame, module=TO_HALVES)
        return halves

    def _tiles(self, rows: int, columns: int, parts: int = 1) -> tuple[int, int]:
        """Their width and their number."""
        for width in [self._width] if self._width else _widths(columns):
            tiles = ceil_div(rows, _ROWS) * ceil_div(columns, width)
            if tiles * parts >= _RESIDENT_BLOCKS * self._gpu.multiprocessors:
                break
        return width, tiles

    def _multiply(
        self, kernel: str, width: int, blocks: tuple[int, ...], work: int, *arguments: Any
    ) -> None:
        module = _module_of(kernel, width, self.node.pool, self._gpu)
        grid = Grid(blocks, (_THREADS,))
        self.launch(f"tensor_{kernel}", 2 * work, grid, *arguments, module=module)

    def weights(self, theta: Array) -> Any:
        return WideWeights(self.layers, theta).of(self.node)

    def patches(self, inputs: Array) -> Any:
        return Operand(inputs, partial(self._to_halves, self._inputs, None))

    def _convolve(
        self,
        weights: LayerWeights,
        patches: Operand,
        terms: tuple[Array, Array, Array],
        results: tuple[Array, Array, Array],
        copying: tuple[Array | int, ...] = _NO_COPY,
    ) -> None:
        """`terms` are the bias, the addend and a tangent's pattern. `results` are the output, its
        choices and its peak."""
        node = self.node
        images = len(patches.inputs)
        rows = images * node.positions
        operands = *patches.halves.factor, *weights.halves.factor
        tables = self._patches.corners, self._patches.taps
        sizes = rows, node.positions, self._inputs.chunks, self._depth_chunks, node.filters
        relu = int(node.relu and terms[-1] is None)
        width, tiles = self._tiles(rows, node.filters)
        arguments = *operands, *tables, *terms, *results, *sizes, relu, *copying
        self._multiply("forward", width, (tiles,), images * node.multiply_adds, *arguments)

    def forward(
        self, weights: Any, patches: Any, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        output, choice = self.new_output(len(patches.inputs), choose)
        peak = notes.peak_to_fill(output)
        copying: tuple[Array | int, ...] = _NO_COPY
        if self._copy and peak is not None:
            copy = self._new_halves(self._copy, len(output), peak)
            notes.leave_copy(output, self._copy, copy)
            addend_peak = None if addend is None else self._peak_of(addend)
            bounds = patches.halves.peak, weights.halves.peak, addend_peak
            sizes = len(self._placing.border), self._copy.chunks
            copying = *copy.factor, *bounds, *self._placing, *sizes
        terms = weights.bias, addend, None
        self._convolve(weights, patches, terms, (output, choice, peak), copying)
        return output, choice

    def _responses_at(
        self, pattern: Array, weights: LayerWeights, patches: Operand, bias: Array, addend: Array
    ) -> Array:
        output = self.empty(*pattern.shape)
        results = output, None, notes.peak_to_fill(output)
        self._convolve(weights, patches, (bias, addend, pattern), results)
        return output

    def tangent(
        self, pattern: Array, direction: Any, patches: Any, weights: Any, moved: Array
    ) -> Array:
        tangent = self._responses_at(pattern, direction, patches, direction.bias, None)
        if moved is None:
            return tangent
        return self._responses_at(pattern, weights, self.patches(moved), None, tangent)

    def scatter(self, pattern: Array, cotangent: Array) -> Halves:
        assert self.rows(cotangent) == 1, "tensor cores make no Jacobian"
        return self._to_halves(self._responses, pattern, cotangent)

    def input_gradient(self, pattern: Array, weights: Any, responses: Halves) -> Array:
        node = self.node
        images = len(pattern)
        gradient = self.empty(images, 1, node.inputs)
        peak = notes.peak_to_fill(gradient)
        operands = *responses.factor, *weights.halves.factor
        for reach in self._reaches:
            rows = images * len(reach.pixels)
            inner_chunks = len(reach.taps) - 1
            sizes = rows, len(reach.pixels), self._responses.chunks, inner_chunks
            layout = self._depth_chunks, node.height * node.width, node.channels
            arguments = *operands, *reach, gradient, peak, *sizes, *layout
            width, tiles = self._tiles(rows, node.channels)
            work = rows * inner_chunks * CHUNK_VALUES * node.channels
            self._multiply("input_gradient", width, (tiles,), work, *arguments)
        return gradient

    def weight_gradient(
        self, pattern: Array, patches: Any, responses: Halves, total: Array
    ) -> None:
        node = self.node
        images = len(pattern)
        inner = images * node.positions
        most = min(self._most_parts, ceil_div(inner, _LEAST_RUN))
        width, tiles = self._tiles((self._depth_chunks + 1) * CHUNK_VALUES, node.filters, most)
        count = max(1, min(most, _RESIDENT_BLOCKS * self._gpu.multiprocessors // tiles))
        run = ceil_div(inner, count * _PANEL) * _PANEL
        parts = self.empty(ceil_div(inner, run), node.parameter_count)
        sizes = images, node.positions, run, self._inputs.chunks, self._responses.chunks
        layout = node.size**2, node.channels, node.filters
        operands = *patches.halves.factor, *responses.factor
        arguments = *operands, *self._patches, parts, *sizes, *layout
        work = images * node.multiply_adds
        self._multiply("weight_gradient", width, (tiles, len(parts)), work, *arguments)
        self._add_parts(node.part_of(total), parts)


def operations(nodes: Sequence[Affine], device: Device, gpu: Gpu) -> dict[Affine, TensorAffine]:
    """Of all the wide layers of a network, in their order."""
    layers = WideLayers(nodes, device, gpu)
    readers = {
        node: following
        for node, following in pairwise(nodes)
        if following.source == node.index == following.index - 1
    }
    return {
        node: TensorAffine(node, device, gpu, layers=layers, reader=readers.get(node))
        for node in nodes
    }
