"""The `cpu` backend: the layer primitives as calls to the C kernels in kernels/cpu."""

from __future__ import annotations

import importlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...data.preprocessing import Preprocessing
from ...nn.losses import Loss
from ...nn.network import Stage
from ...support import machine, profiling
from ...support.profiling import Peak
from ..algebra import Algebra
from ..device import Backend, Footprint, Rows
from . import measuring, tiling
from .compiler import find_compiler
from .library import Library, aligned_empty, round_up
from .program import MAX_TILE, Deferred, Operand, Program, Shared, Summed, partial_sums, tile_bytes

T = TypeVar("T")

WITH_SCRATCH = (
    "forward",
    "respond",
    "weight_gradient",
    "input_gradient",
    "input_jacobian",
    "explicit_jacobian",
)


@cache
def _thread_pools(loaded_by: str) -> Any:
    """Only loaded libraries are found, and NumPy and SciPy each bring a BLAS."""
    from threadpoolctl import ThreadpoolController

    importlib.import_module(loaded_by)
    return ThreadpoolController()


def _one_blas_thread(loaded_by: str) -> Any:
    """BLAS threads spin after each call, on the cores that the kernels need next."""
    return _thread_pools(loaded_by).limit(limits=1, user_api="blas")


class CpuAlgebra(Algebra):
    def invert_positive(self, matrix: np.ndarray) -> np.ndarray:
        """By Cholesky's factor, in three eighths of the operations."""
        from scipy.linalg import lapack

        with _one_blas_thread("scipy.linalg"):
            root, failed = lapack.dpotrf(matrix.T)
            if failed:
                return super().invert_positive(matrix)
            upper, _ = lapack.dpotri(root, overwrite_c=True)
        inverse = upper + upper.T
        np.fill_diagonal(inverse, upper.diagonal())
        return inverse


class Weights:
    """A layer's parameters, packed for each kind of kernel when that first needs them."""

    def __init__(self, library: Library, parameters: np.ndarray) -> None:
        self._library, self._parameters = library, parameters

    def _packed(self, kind: str) -> Shared:
        if not self._library.has(f"pack_{kind}s"):
            return Shared(self._parameters)
        packed = aligned_empty((self._library.constant(f"{kind}_bytes"),), np.uint8)
        self._library.call(f"pack_{kind}s", self._parameters, packed)
        return Shared(packed)

    @cached_property
    def forward(self) -> Shared:
        return self._packed("forward_weight")

    @cached_property
    def derivative(self) -> Shared:
        return self._packed("weight")


class Sum(NamedTuple):
    """Every layer's weight gradient in its packed layout, each at its offset in bytes."""

    values: np.ndarray
    offsets: list[int]

    def part(self, stage: Stage) -> Summed:
        return Summed(self.values, self.offsets[stage.index])


class _PerThread(threading.local):
    program: Program
    workspace = np.empty(0, np.uint8)


class CpuBackend(Backend):
    name = "cpu"
    multiply_adds_per_byte = 18.0

    def __init__(self, dtype: np.dtype, ranks_here: int = 1) -> None:
        super().__init__(dtype, ranks_here)
        self.algebra = CpuAlgebra(dtype)
        self.compiler = compiler = find_compiler()
        lanes = compiler.vector_bytes // dtype.itemsize
        self.target = tiling.Target(dtype.itemsize, lanes, compiler.registers, compiler.permutes)
        self._runner = self._build(["runner.c"], self.target.constants)
        self._layers: dict[Stage, Library] = {}
        self._local = _PerThread()

    @property
    def threads(self) -> int:
        return machine.thread_count(self.ranks_here)

    def describe(self) -> str:
        bits = 8 * self.compiler.vector_bytes
        return f"{self.compiler.name}, {bits}-bit vectors, {self.threads} threads"

    def _build(self, files: list[str], constants: dict[str, int]) -> Library:
        return Library(self.compiler.build(files, constants))

    def prepare(self, stages: Sequence[Stage]) -> None:
        recipes = [tiling.choose(stage, stages[-1].filters, self.target) for stage in stages]
        recipes.append((["loss.c", "preprocess.c"], self.target.constants))
        with ThreadPoolExecutor(self.threads) as pool:
            *layers, self._common = pool.map(lambda recipe: self._build(*recipe), recipes)
        self._layers.update(zip(stages, layers, strict=True))

    @contextmanager
    def solving(self) -> Iterator[None]:
        with self.active(), _one_blas_thread("numpy"):
            yield

    def footprint(self, stage: Stage) -> Footprint:
        library = self._layers[stage]
        responses = library.constant("response_length") * self.dtype.itemsize
        pattern = 0 if stage.dense else library.constant("pattern_bytes")
        return Footprint(0, pattern, responses, responses, library.constant("weight_bytes"))

    def working_memory(self, stages: Sequence[Stage], temporaries: int) -> tuple[int, int]:
        libraries = [self._layers[stage] for stage in stages]
        weights = sum(library.constant("weight_bytes") for library in libraries)
        scratch = max(library.scratch_bytes(name) for library in libraries for name in WITH_SCRATCH)
        packed = 5 * weights  # for the forward pass, the derivatives, a direction and a sum
        tile = min(max(tile_bytes(0), tile_bytes(packed), temporaries), MAX_TILE * temporaries)
        fixed = self.threads * (scratch + tile) + partial_sums(self.threads) * weights + packed
        return fixed, 3 * stages[0].inputs * self.dtype.itemsize

    def _workspace(self, size: int) -> np.ndarray:
        if self._local.workspace.size < size:
            self._local.workspace = _PerThread.workspace  # free the old one first
            self._local.workspace = aligned_empty((size,), np.uint8)
        return self._local.workspace

    def run(self, chunk_pass: Callable[..., T], *arguments: Any) -> T:
        program = self._local.program = Program()
        try:
            result = program.keep(chunk_pass(*arguments))
        finally:
            del self._local.program
        recording = profiling.current()
        start = self.mark()
        tallies = program.run(self._runner, self.threads, self._workspace, recording is not None)
        if recording is not None and tallies is not None:
            measuring.report(recording, self, program, tallies, start)
        return result

    def _add(self, stage: Stage, kernel: str, *operands: Operand, option: int = 0) -> None:
        found = self._layers[stage].kernel(kernel)
        self._local.program.add(stage.name, found, *operands, option=option)

    def _add_common(self, kernel: str, *operands: Any) -> Deferred:
        """A kernel that is the same for all networks, with a result shaped as its first operand."""
        result = Deferred(operands[0].shape, self.dtype)
        found = self._common.kernel(kernel)
        self._local.program.add("", found, *operands, result, option=result.shape[1])
        return result

    def _responses(self, stage: Stage, images: int, rows: int = 1) -> Deferred:
        return Deferred((images, rows, self._layers[stage].constant("response_length")), self.dtype)

    def weights(self, stage: Stage, theta: np.ndarray) -> Weights:
        return Weights(self._layers[stage], stage.parameters(theta))

    def load(self, placed: np.ndarray, rows: Rows, preprocessing: Preprocessing) -> Any:
        if preprocessing.mean is None or placed.dtype != np.uint8:
            return super().load(placed, rows, preprocessing)
        chunk = np.ascontiguousarray(placed[rows])
        flat = chunk.reshape(len(chunk), -1)
        return self._add_common("min_max_bytes", flat, Shared(preprocessing.mean))

    def patches(self, stage: Stage, inputs: Any) -> Any:
        return inputs

    def forward(self, stage: Stage, weights: Weights, patches: Any) -> tuple[Any, Any]:
        shape = (len(patches), stage.outputs)
        output, choice = Deferred(shape, self.dtype), Deferred(shape, np.int16)
        self._add(stage, "forward", weights.forward, patches, output, choice)
        return output, choice

    def pattern(self, stage: Stage, choice: Any) -> Any:
        if stage.dense:
            return choice
        pattern = Deferred((len(choice), self._layers[stage].constant("pattern_bytes")), np.uint8)
        self._add(stage, "route", choice, pattern)
        return pattern

    def _respond(
        self, stage: Stage, pattern: Any, direction: Weights, inputs: Any, *read_next: Any
    ) -> Deferred:
        responses = self._responses(stage, len(inputs))
        self._add(stage, "respond", direction.derivative, inputs, pattern, responses, *read_next)
        return responses

    def tangent(
        self, stage: Stage, pattern: Any, direction: Weights, patches: Any, weights: Any, moved: Any
    ) -> Deferred:
        responses = self._respond(stage, pattern, direction, patches)
        if moved is not None:
            self._add(stage, "respond", weights.derivative, moved, pattern, responses, option=1)
        output = Deferred((len(patches), stage.outputs), self.dtype)
        self._add(stage, "select_live", pattern, responses, output)
        return output

    def scatter(self, stage: Stage, pattern: Any, cotangent: Any) -> Deferred:
        # The Jacobian is stored in the form in which it is carried back, so it is asked for twice.
        kernel = self._layers[stage].kernel("scatter")
        if earlier := self._local.program.earlier_result(kernel, pattern, cotangent):
            return earlier
        rows = math.prod(cotangent.shape[1:]) // stage.outputs
        responses = self._responses(stage, len(cotangent), rows)
        self._add(stage, "scatter", pattern, cotangent, responses, option=rows)
        return responses

    store_jacobian = scatter

    def input_gradient(self, stage: Stage, pattern: Any, weights: Weights, responses: Any) -> Any:
        images, rows, _ = responses.shape
        gradient = Deferred((images, rows, stage.inputs), self.dtype)
        together = rows > 1 and self._layers[stage].has("input_jacobian")
        kernel = "input_jacobian" if together else "input_gradient"
        self._add(stage, kernel, weights.derivative, pattern, responses, gradient, option=rows)
        return gradient

    def new_sum(self, stages: Sequence[Stage]) -> Sum:
        offsets = [0]
        for stage in stages:
            offsets.append(offsets[-1] + round_up(self._layers[stage].constant("weight_bytes")))
        values = aligned_empty((offsets[-1] // self.dtype.itemsize,), self.dtype)
        values.fill(0)
        return Sum(values, offsets)

    def weight_gradient(
        self, stage: Stage, pattern: Any, patches: Any, responses: Any, total: Sum
    ) -> None:
        self._add(stage, "weight_gradient", total.part(stage), patches, pattern, responses)

    def finish_sum(self, stages: Sequence[Stage], total: Sum) -> np.ndarray:
        flat = np.empty(sum(stage.parameter_count for stage in stages), self.dtype)
        for stage in stages:
            packed = total.values[total.offsets[stage.index] // self.dtype.itemsize :]
            if stage.dense:
                stage.parameters(flat)[:] = packed[: stage.parameter_count]
            else:
                self._layers[stage].call("unpack_weights", packed, stage.parameters(flat))
        return flat

    def hadamard(
        self,
        stage: Stage,
        pattern: Any,
        jacobian: Any,
        direction: Weights,
        patches: Any,
        total: Any,
    ) -> None:
        responses = self._respond(stage, pattern, direction, patches, jacobian)
        self._add(stage, "hadamard", pattern, jacobian, responses, total)

    def hadamard_transpose(self, stage: Stage, pattern: Any, jacobian: Any, weights: Any) -> Any:
        responses = self._responses(stage, len(weights))
        self._add(stage, "hadamard_transpose", pattern, jacobian, weights, responses)
        return responses

    def explicit_jacobian(self, stage: Stage, pattern: Any, patches: Any, cotangent: Any) -> Any:
        responses = self.scatter(stage, pattern, cotangent)
        length = self._layers[stage].constant("weight_bytes") // self.dtype.itemsize
        jacobian = Deferred((*responses.shape[:2], length), self.dtype)
        self._add(stage, "explicit_jacobian", jacobian, patches, pattern, responses)
        return jacobian

    def explicit_product(self, stage: Stage, jacobian: Any, direction: Weights, total: Any) -> None:
        self._add(stage, "explicit_product", direction.derivative, jacobian, total)

    def explicit_transpose(self, stage: Stage, jacobian: Any, weights: Any, total: Sum) -> None:
        self._add(stage, "explicit_transpose", total.part(stage), jacobian, weights)

    def loss_derivative(self, loss: Loss, outputs: Any, labels: Any) -> Deferred:
        return self._add_common(f"{loss.name}_derivative", outputs, labels)

    def loss_curvature(self, loss: Loss, outputs: Any, tangent: Any) -> Deferred:
        return self._add_common(f"{loss.name}_curvature", outputs, tangent)

    def _measure_peak(self) -> Peak:
        library = self._build(["peak.c"], self.target.constants)

        def operations_per_second(kernel: str, option: int, *operands: np.ndarray) -> float:
            program = Program()
            program.add("", library.kernel(kernel), *operands, option=option)
            run = partial(program.run, self._runner, self.threads, self._workspace)
            tallies: Any = run(tally=True)
            return float(tallies[0, 1] / self._fastest(lambda: run(tally=False)))

        return measuring.peak(operations_per_second, self.threads, self.dtype)
