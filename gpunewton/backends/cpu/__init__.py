"""The `cpu` backend: each node as calls to the C kernels in kernels/cpu."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from ...nn.nodes import Affine, Node
from ...support import profiling, threads
from ...support.profiling import Peak
from ..algebra import Inverses
from ..device import Device, Seat, Working
from ..operations import Operation
from . import measuring, tiling
from .algebra import CpuAlgebra
from .compiler import find_compiler
from .ends import CpuEnds
from .kronecker import KroneckerSolver
from .library import Library
from .operations import CpuAffine, CpuMixing, CpuOperation, Sum
from .planning import MAX_TILE, tile_bytes
from .program import Crew, Program, Workspace

T = TypeVar("T")


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.program, self.workspace = Program(), Workspace()


class CpuDevice(Device):
    name = "cpu"
    chunk_bytes = 2**28
    multiply_adds_per_byte = 18.0

    def __init__(self, dtype: np.dtype, seat: Seat) -> None:
        super().__init__(dtype, seat)
        self.compiler = compiler = find_compiler()
        lanes = compiler.vector_bytes // dtype.itemsize
        self.target = tiling.Target(dtype.itemsize, lanes, compiler.registers, compiler.permutes)
        self._runner = self._build(("runner.c",), self.target.constants)
        self._common = self._build(("images.c", "loss.c", "vectors.c"), self.target.constants)
        self.algebra: CpuAlgebra = CpuAlgebra(
            dtype,
            lambda: self.threads,
            self._common,
            lambda: self.memory_limit == math.inf,
            self._kronecker_solver,
        )
        self._local = _PerThread()

    def describe(self) -> str:
        bits = 8 * self.compiler.vector_bytes
        return f"{self.compiler.name}, {bits}-bit vectors, {self.threads} threads"

    def _build(self, files: Sequence[str], constants: dict[str, int]) -> Library:
        return Library(self.compiler.build(files, constants))

    def _program(self) -> Program:
        return self._local.program

    def compile(self, nodes: Sequence[Node], frozen: int, classes: int) -> list[Operation]:
        together = tiling.works_together(nodes)
        recipes = [
            tiling.choose(
                node,
                tiling.Role(classes, node.index >= frozen, node.source >= frozen, together),
                self.target,
            )
            for node in nodes
        ]
        distinct = list({repr(each): each for own in recipes for each in own}.values())
        threads.each(lambda recipe: self._build(*recipe), distinct, self.threads)
        return [
            (CpuAffine if isinstance(node, Affine) else CpuMixing)(
                node, [self._build(*recipe) for recipe in own], self, self._program, together
            )
            for node, own in zip(nodes, recipes, strict=True)
        ]

    def _kronecker_solver(self, layers: Sequence[Inverses]) -> KroneckerSolver:
        files, sizes = tiling.products(self.target)
        return KroneckerSolver(
            layers, self._build(files, sizes), sizes, self.algebra.empty, self._crew
        )

    def ends(self) -> CpuEnds:
        return CpuEnds(self.dtype, self._common, self._program)

    def working_memory(self, operations: Sequence[Operation], temporaries: int) -> Working:
        own = [each for each in operations if isinstance(each, CpuOperation)]
        packed, sums = sum(each.packed_bytes for each in own), sum(each.sum_bytes for each in own)
        scratch = max(each.scratch_bytes for each in own)
        inputs = 3 * own[0].node.inputs * self.dtype.itemsize
        if own[0].together:
            return Working(packed + sums, inputs + temporaries, scratch)
        weights = (
            packed
            + sums
            + sum(getattr(each.node, "parameter_count", 0) for each in own) * self.dtype.itemsize
        )
        tile = min(max(tile_bytes(0), tile_bytes(weights), temporaries), MAX_TILE * temporaries)
        return Working(packed + sums, inputs, scratch + tile + 2 * sums)

    def new_sum(self, operations: Sequence[Operation], size: int) -> Sum:
        return Sum([each for each in operations if isinstance(each, CpuAffine)], size, self.algebra)

    def finish_sum(self, total: Sum) -> np.ndarray:
        return total.flat()

    def phase(self, name: str) -> AbstractContextManager[None]:  # type: ignore[override]
        self.algebra.recycler.turn_to(name)
        return super().phase(name)

    def _crew(self) -> Crew:
        return Crew(self._runner, self.threads, self._local.workspace, self.thread_bytes)

    def run(self, chunk_pass: Callable[..., T], *arguments: Any) -> T:
        program = self._local.program
        try:
            result = program.keep(chunk_pass(*arguments))
        finally:
            self._local.program = Program()
        recording, start = profiling.current(), self.mark()
        tallies = program.run(self._crew(), recording is not None) if program.steps else None
        if recording is not None and tallies is not None:
            measuring.report(recording, self, program, tallies, start)
        return result

    def _measure_peak(self) -> Peak:
        return measuring.peak(self, self._build(["peak.c"], self.target.constants), self._crew())
