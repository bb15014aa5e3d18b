"""The `cpu` backend: each node as calls to the C kernels in kernels/cpu."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from ctypes import CDLL
from typing import TypeVar

import numpy as np

from ...nn.layers.activation import Elementwise
from ...nn.layers.batch_norm import GroupedNorm
from ...nn.nodes import Node, PlainNode
from ...support import machine, profiling, threads
from ...support.arrays import Array
from ...support.profiling import Peak
from ..device import Device, Seat, Working
from ..fold_kernels import Fold
from ..fused_nodes import Fused
from ..fused_operation import FusedOperation, derivatives_of
from ..fusing import activations_taken
from ..node_kernels import family_of
from ..operations import Operation
from ..plain_operation import PlainOperation
from . import measuring, tiling
from .algebra import CpuAlgebra
from .compiler import find_compiler
from .curvature import CpuConvolution
from .ends import CpuEnds
from .folding import CpuFoldKernels
from .library import Library
from .node_kernels import CpuFamilyOperation
from .norm_kernels import NormOperation
from .operations import Calls, CpuCommon, CpuDerivatives, PackedSum, calls_of, sum_bytes
from .planning import MAX_TILE, tile_bytes
from .program import Crew, Deferred, Program, Workspace, allocate, replace_deferred
from .recording import HostCall, Recording
from .signatures import Sizes
from .tabulating import table_for

T = TypeVar("T")
_Source = tuple[list[str], dict[str, int], str]  # of a unit: files, constants and text


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.recording = Recording()
        self.workspace = Workspace()


def _sizes(node: Node, together: bool) -> Sizes:
    pixels = node.outputs // node.out_channels
    sizes = Sizes(pixels=pixels, filters=node.out_channels, parameters=node.parameter_count)
    if isinstance(node, Fused):
        sizes = sizes._replace(
            in_pixels=node.height * node.width, channels=node.channels, relu=node.relu
        )
    elif isinstance(node, PlainNode):
        sizes = sizes._replace(in_pixels=node.inputs // node.in_shapes[0][2])
    if tiling.is_pointwise(node):
        sizes = sizes._replace(copies=tiling.pointwise_copies(node, together))
    return sizes


class CpuDevice(Device):
    name = "cpu"
    chunk_bytes = 2**28
    multiply_adds_per_byte = 18.0

    def __init__(self, dtype: np.dtype, seat: Seat) -> None:
        super().__init__(dtype, seat)
        self.compiler = compiler = find_compiler()
        lanes = compiler.vector_bytes // dtype.itemsize
        processor = compiler.registers, compiler.permutes, machine.first_cache_bytes()
        self.target = tiling.Target(dtype.itemsize, lanes, *processor)
        self._runner = self.build(("runner.c",), {})
        self._common = self.build(("images.c", "loss.c", "vectors.c"), {})
        self._any_node = self._unit(("rows.c",), {})
        self.algebra: CpuAlgebra = CpuAlgebra(self, self._common)
        self._local = _PerThread()

    def describe(self) -> str:
        bits = 8 * self.compiler.vector_bytes
        return f"{self.compiler.name}, {bits}-bit vectors, {self.threads} threads"

    def _unit(self, files: Sequence[str], constants: dict[str, int], text: str = "") -> CDLL:
        return self.compiler.build(files, self.target.constants | constants, text)

    def build(self, files: Sequence[str], constants: dict[str, int], text: str = "") -> Library:
        return Library(self._unit(files, constants, text))

    def program(self) -> Program:
        """That this thread's calls are now added to."""
        return self._local.recording.program

    def _sources(self, node: Node, frozen: int, demands: tiling.Demands) -> list[_Source]:
        if isinstance(node, Fused):
            demands = demands._replace(
                trains=node.index >= frozen, passes_back=node.source >= frozen
            )
            return [(*each, "") for each in tiling.choose(node, demands, self.target)]
        if family := family_of(node):
            # Those without weights only stream through memory, and gain nothing from fixed sizes.
            shape = family.constants | {"PARAMETERS": node.parameter_count}
            code = f'#include "formulas.h"\n{family.code}'
            if isinstance(node, Elementwise):
                code += table_for(node, self.target)
            return [([f"{family.name}.c"], shape if node.parameter_count else {}, code)]
        return []

    def compile(self, nodes: Sequence[Node], frozen: int, classes: int) -> list[Operation]:
        together = tiling.works_together(nodes)
        # The noise of a group's statistics is far greater than any rounding.
        exact = not any(isinstance(node, GroupedNorm) for node in nodes)
        demands = tiling.Demands(classes, True, True, together, exact)
        sources = [self._sources(node, frozen, demands) for node in nodes]
        distinct = list({repr(each): each for own in sources for each in own}.values())
        threads.each(lambda source: self._unit(*source), distinct, self.threads)
        units = {
            node.index: [self._unit(*each) for each in own]
            for node, own in zip(nodes, sources, strict=True)
        }
        taken = activations_taken(
            nodes, lambda node: Library(*units[node.index]).has("applies_activation")
        )

        def operation(node: Node) -> Operation:
            sizes = _sizes(node, together)
            if activation := taken.get(node.index):
                function = Library(*units[activation.index]).address_of("activate_in_place")
                sizes = sizes._replace(activation=function)
            calls = Calls(node, [*units[node.index], self._any_node], sizes, self, together)
            if isinstance(node, Fused):
                return self._fused(node, calls)
            assert isinstance(node, PlainNode)
            if not (family := family_of(node, activation)):
                return PlainOperation(node, self)
            kind = NormOperation if isinstance(node, GroupedNorm) else CpuFamilyOperation
            return kind(node, family, calls)

        return list(map(operation, nodes))

    def _fused(self, node: Fused, calls: Calls) -> FusedOperation:
        def build_gram(of_patches: bool) -> Library:
            return self.build(*tiling.gram(node, of_patches, self.target))

        common, derivatives = CpuCommon(node, calls), CpuDerivatives(node, calls)
        operation = FusedOperation(common.forward, derivatives, common)
        # At one position, products of whole matrices are faster than those kernels.
        if calls.has("image_gradients") and node.positions > 1:
            operation.curvature_kernels = CpuConvolution(derivatives, build_gram)
        return operation

    def fold_kernels(self, folds: Sequence[Fold]) -> CpuFoldKernels:
        return CpuFoldKernels(folds, self.build(("folding.c",), {}), self.algebra)

    def ends(self) -> CpuEnds:
        return CpuEnds(self.dtype, self._common, self.program)

    def working_memory(self, operations: Sequence[Operation], temporaries: int) -> Working:
        calls = list(filter(None, map(calls_of, operations)))
        packed = sum(each.held_bytes for each in derivatives_of(operations))
        sums = sum(map(sum_bytes, operations))
        scratch = max((each.scratch_bytes for each in calls), default=0)
        inputs = 3 * operations[0].node.inputs * self.dtype.itemsize
        if not calls or calls[0].together:
            return Working(packed + sums, inputs + temporaries, scratch)
        parameters = sum(each.node.parameter_count for each in operations) * self.dtype.itemsize
        tile = max(tile_bytes(0), tile_bytes(packed + sums + parameters), temporaries)
        group = max(each.group for each in calls)
        tile = max(min(tile, MAX_TILE * temporaries), group * temporaries)
        # What passes a plain node is an array for the whole chunk.
        passing = temporaries if len(calls) < len(operations) else 0
        return Working(packed + sums, inputs + passing, scratch + tile + 2 * sums)

    def new_sum(self, operations: Sequence[Operation], size: int) -> PackedSum:
        return PackedSum(operations, size, self.algebra)

    def part_of_sum(self, total: PackedSum, operation: Operation) -> np.ndarray:
        return total.packed(operation.node)[: operation.node.parameter_count]

    def finish_sum(self, total: PackedSum) -> np.ndarray:
        return total.flat()

    def phase(self, name: str) -> AbstractContextManager[None]:  # type: ignore[override]
        self.algebra.recycler.turn_to(name)
        return super().phase(name)

    def crew(self) -> Crew:
        return Crew(self._runner, self.threads, self._local.workspace, self.thread_bytes)

    def result(self, *shape: int) -> Deferred:
        return Deferred(shape, self.dtype)

    def call(self, node: Node, name: str, function: Callable[..., None], *operands: Array) -> None:
        self._local.recording.add_host_call(HostCall(node, name, function, operands))

    def run(self, chunk_pass: Callable[..., T], *arguments: Array) -> T:
        recording = self._local.recording
        try:
            result = replace_deferred(chunk_pass(*arguments), allocate)
        finally:
            self._local.recording = Recording()
        recording.run(self._run_stage)
        return result

    def _run_stage(self, stage: Program | HostCall) -> None:
        if isinstance(stage, HostCall):
            return super().call(stage.node, stage.name, stage.run)
        profile = profiling.current()
        start = self.mark()
        tallies = stage.run(self.crew(), profile is not None)
        if profile is not None and tallies is not None:
            measuring.report(profile, self, stage, tallies, start)

    def _measure_peak(self) -> Peak:
        return measuring.peak(self, self.build(["peak.c"], {}), self.crew())
