"""A wide convolution on tensor cores, with float16 factors and float32 sums.

Weights, activations and gradients are computed in float32. Each is copied to float16 under a scale
of its own, which keeps it from overflowing and underflowing. It has no Jacobian, as only the
mini-batch solvers and their models take it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...support.arrays import Array
from ...support.threads import lazy
from ..device import Device
from ..fused_nodes import Affine
from ..fused_operation import Derivatives, FusedOperation
from ..im2col import LazyPatches
from ..operations import Footprint, Trace, row_count
from . import notes, tensor_tables
from .candidates import Candidate, Role
from .common import CudaCommon
from .copies import NO_COPY, Copier, Narrowed, new_halves
from .gpu import Gpu
from .kernels import THREADS, Argument, Grid, Module, ceil_div, image_grid, node_module
from .launching import LaunchingDevice
from .notes import Halves
from .tensor_tables import CHUNK_VALUES, Frame, PatchTables, Reach
from .tensor_weights import TO_HALVES, WideLayers, WideWeights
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
_NO_COPY = (None, None, None, *NO_COPY)  # the last arguments of tensor_forward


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
    if kernel == "tensor_forward":
        constants["PLACES"] = pool**2
    files = "tensor_instructions.cuh", "halves.cuh", "tensor_tiles.cuh", f"{kernel}.cu"
    return Module(files, (_FLOAT,), tuple(constants.items()))


def checks(node: Affine, role: Role, gpu: Gpu) -> list[Contest]:
    """Of each kernel that the node may use. They are made on one small layer, whose tiles overhang
    on every side."""
    sizes = {"height": 9, "width": 8, "channels": 134, "filters": 136}
    sizes |= {"size": 3, "stride": 2, "pad": 1}
    outputs = {"out_height": 5 // node.pool, "out_width": 4 // node.pool, "pool": node.pool}
    place = {"name": "wide layers", "index": 1, "layer": 1, "source": 0, "offset": 0}
    layer = Affine(relu=True, **place, **sizes, **outputs)  # type: ignore[arg-type]
    widths = {*_widths(node.filters), *(_widths(node.channels) if role.passes_back else ())}
    jobs = {"forward": ["tensor_forward"]}
    if role.trains:
        jobs["derivatives"] = ["tensor_forward", "tensor_input_gradient", "tensor_weight_gradient"]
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


class TensorCores(Derivatives):
    """Its patches are written as a copy of the inputs in float16."""

    node: Affine

    def __init__(
        self,
        node: Affine,
        device: LaunchingDevice,
        layers: WideLayers,
        copier: Copier | None,
        width: int | None,
    ) -> None:
        self.node = node
        self.layers = layers
        self.common = CudaCommon(node, device, own_module(node))
        self.common.label = "float16 on tensor cores"
        self._gpu = device.gpu
        self._convert = partial(self.common.launch, module=TO_HALVES)
        self._width = width
        self._inputs = tensor_tables.input_frame(node)
        self._responses = tensor_tables.response_frame(node)
        self._copier = copier
        self._depth_chunks = node.size**2 * self._inputs.pixel_chunks
        chunk_bytes = 2 * CHUNK_VALUES
        copy_bytes = copier.image_bytes if copier else 0
        self.footprint = Footprint(
            patches=self._inputs.chunks * chunk_bytes,
            responses=max(self._responses.chunks * chunk_bytes, copy_bytes) // 2,
            pooled_row=node.outputs * _FLOAT.itemsize,
            explicit_row=node.parameter_count * _FLOAT.itemsize,
            inputs=node.inputs * _FLOAT.itemsize,
        )
        tables = 2 * (node.positions + node.height * node.width) + 3 * node.parameter_count // 64
        # A step holds the weights, and beside them perhaps a direction.
        weights = 2 * tensor_tables.weight_chunks(node) * chunk_bytes
        tables += self._inputs.chunks + self._responses.chunks  # for the kernels that write those
        self.held_bytes = 4 * tables + weights
        self._most_parts, self.passing_bytes = self.common.room_for_parts()

    @lazy
    def _patches(self) -> PatchTables:
        return PatchTables(*map(self._gpu.table, tensor_tables.patches(self.node)))

    @lazy
    def _reaches(self) -> list[Reach]:
        return [Reach(*map(self._gpu.table, each)) for each in tensor_tables.reaches(self.node)]

    def _peak_of(self, values: Array) -> Array:
        if (peak := notes.peak_of(values)) is None:
            peak = notes.new_peaks(self._gpu)
            grid = Grid((min(ceil_div(values.size, 4 * THREADS), _MOST_PEAK_BLOCKS),))
            self._convert("find_peak", 0, grid, values, peak, np.int64(values.size))
        return peak

    def _to_halves(self, frame: Frame, choice: Array, values: Array) -> Halves:
        if isinstance(values, Narrowed):
            return values.halves
        if choice is None and (written := notes.take_copy(values, frame)):
            return written
        images = len(values)
        halves = new_halves(self._gpu, frame, images, self._peak_of(values))
        arrays = values, choice, halves.peak, halves.values, halves.unit
        grid = image_grid(images, frame.chunks)
        self._convert("to_halves", 0, grid, *arrays, np.int64(images), *frame)
        return halves

    def _tiles(self, rows: int, columns: int, parts: int = 1) -> tuple[int, int]:
        """Their width and their number."""
        for width in [self._width] if self._width else _widths(columns):
            tiles = ceil_div(rows, _ROWS) * ceil_div(columns, width)
            if tiles * parts >= _RESIDENT_BLOCKS * self._gpu.multiprocessors:
                break
        return width, tiles

    def _multiply(
        self, kernel: str, width: int, blocks: tuple[int, ...], work: int, *arguments: Argument
    ) -> None:
        module = _module_of(kernel, width, self.node.pool, self._gpu)
        grid = Grid(blocks, (_THREADS,))
        self.common.launch(kernel, 2 * work, grid, *arguments, module=module)

    def weights(self, folded: Array) -> WideWeights:
        return self.layers.weights(folded)[self.node.index]

    def patches(self, inputs: Array) -> LazyPatches:
        return LazyPatches(inputs, partial(self._to_halves, self._inputs, None))

    def _convolve(
        self,
        weights: WideWeights,
        patches: LazyPatches,
        terms: tuple[Array, Array, Array],
        results: tuple[Array, Array, Array],
        copying: tuple[Array | int, ...] = _NO_COPY,
    ) -> None:
        """`terms` are the bias, the addend and a tangent's pattern. `results` are the output, its
        choices and its peak."""
        node = self.node
        images = len(patches.inputs)
        rows = images * node.positions
        operands = *patches.written.factor, *weights.halves.factor
        tables = self._patches.corners, self._patches.taps
        sizes = rows, node.positions, self._inputs.chunks, self._depth_chunks, node.filters
        relu = int(node.relu and terms[-1] is None)
        width, tiles = self._tiles(rows, node.filters)
        arguments = *operands, *tables, *terms, *results, *sizes, relu, *copying
        self._multiply("tensor_forward", width, (tiles,), images * node.multiply_adds, *arguments)

    def forward(
        self, weights: WideWeights, patches: LazyPatches, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        output, choice = self.common.new_output(len(patches.inputs), choose)
        peak = notes.peak_to_fill(output)
        if peak is not None and (self.node.pool > 1 or self.node.relu):
            notes.leave_choice(output, choice)
        copying: tuple[Array | int, ...] = _NO_COPY
        if self._copier and peak is not None:
            addend_peak = None if addend is None else self._peak_of(addend)
            bounds = patches.written.peak, weights.halves.peak, addend_peak
            copying = *bounds, *self._copier.beside(output, peak)
        terms = weights.bias, addend, None
        self._convolve(weights, patches, terms, (output, choice, peak), copying)
        return output, choice

    def respond(
        self, pattern: Array, weights: WideWeights, patches: LazyPatches, base: Array
    ) -> Array:
        output = self.common.empty(*pattern.shape)
        terms = weights.bias if base is None else None, base, pattern
        self._convolve(weights, patches, terms, (output, None, notes.peak_to_fill(output)))
        return output

    def scatter(self, pattern: Array, cotangent: Array) -> Halves:
        is_one_row = isinstance(cotangent, Narrowed) or row_count(self.node, cotangent) == 1
        assert is_one_row, "tensor cores make no Jacobian"
        return self._to_halves(self._responses, pattern, cotangent)

    def input_gradient(self, pattern: Array, weights: WideWeights, responses: Halves) -> Array:
        node = self.node
        images = len(pattern)
        gradient = self.common.empty(images, 1, node.inputs)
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
            self._multiply("tensor_input_gradient", width, (tiles,), work, *arguments)
        return gradient

    def weight_gradient(
        self, trace: Trace, responses: Halves, total: Array, biases: bool = True
    ) -> None:
        node = self.node
        images = len(trace.pattern)
        inner = images * node.positions
        most = min(self._most_parts, ceil_div(inner, _LEAST_RUN))
        width, tiles = self._tiles((self._depth_chunks + 1) * CHUNK_VALUES, node.filters, most)
        count = max(1, min(most, _RESIDENT_BLOCKS * self._gpu.multiprocessors // tiles))
        run = ceil_div(inner, count * _PANEL) * _PANEL
        parts = self.common.empty(ceil_div(inner, run), node.parameter_count)
        sizes = images, node.positions, run, self._inputs.chunks, self._responses.chunks
        layout = node.size**2, node.channels, node.filters
        operands = *trace.patches.written.factor, *responses.factor
        arguments = *operands, *self._patches, parts, *sizes, *layout
        work = images * node.multiply_adds
        self._multiply("tensor_weight_gradient", width, (tiles, len(parts)), work, *arguments)
        self.common.add_parts(node.part_of(total, biases), parts)


def operations(
    nodes: Sequence[Affine], device: LaunchingDevice, width: int | None = None
) -> dict[Affine, FusedOperation]:
    """Of all the wide layers of a network, in their order. A `width` is that of every tile."""
    layers = WideLayers(nodes, device)
    # A layer writes the copy for one that takes its output next.
    copiers = {
        node.source: Copier(device.gpu, tensor_tables.input_frame(node))
        for node in nodes
        if node.source == node.index - 1
    }
    sets = (TensorCores(node, device, layers, copiers.get(node.index), width) for node in nodes)
    return {each.node: FusedOperation(each.forward, each, each.common) for each in sets}
