"""Vectors and matrices on the GPU: our own kernels and cuBLAS, and nothing that CuPy must
compile."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...support.arrays import Array, spans, to_host
from ...support.formulas import Rule
from ..algebra import TINY, Algebra, ColumnMoments, Damping, Inverses
from . import kernels, libraries
from .kernels import THREADS, WARP, Argument, Grid, Module, ceil_div, image_grid, tally_grid
from .launching import LaunchingDevice

_MOST_WORK_IN_TWO_LAUNCHES = 5e8  # multiply-adds
_MOMENT_BLOCKS = 512
_LEAST_MOMENT_RUN = 64  # rows


def _kronecker_tasks(layers: Sequence[Inverses], from_left: int) -> np.ndarray:
    """As kronecker_product.cu reads them."""
    tasks = []
    for node, patches, responses in layers:
        place = node.offset, node.out_channels, node.depth
        for span, inverse in responses if from_left else patches:
            own = range(span.start, span.stop, WARP)
            if from_left:
                corners = product(own, range(0, node.depth + 1, WARP))
            else:
                corners = product(range(0, node.out_channels, WARP), own)
            head = inverse.data.ptr, span.start, len(inverse), *place
            tasks += [(*head, *corner) for corner in corners]
    return np.array(tasks, np.int64)


def _corner(view: Array) -> Array:
    """A view's first element, as a kernel takes a pointer and the steps apart."""
    return view if view is None or view.flags.c_contiguous else view[(slice(1),) * view.ndim]


def _row_step(matrix: Array) -> np.int64:
    if matrix is None or matrix.ndim == 1:
        return np.int64(0)
    return np.int64(matrix.strides[0] // matrix.itemsize)


class CudaAlgebra(Algebra):
    tally_parts = THREADS

    def __init__(self, device: LaunchingDevice) -> None:
        super().__init__(device.dtype)
        self.xp, self._gpu, self._device = device.xp, device.gpu, device
        self._shared = kernels.shared_module(self.dtype)
        self._vectors = kernels.vector_module(self.dtype)
        self._ones: Array = ()
        self._is_short_of_memory = False

    def _launch(
        self, module: Module, kernel: str, values: int, grid: Grid, *arguments: Argument
    ) -> None:
        """Of a kernel that moves so many values."""
        if values:
            traffic = values * self.dtype.itemsize
            self._device.launch(None, module, kernel, values, grid, *arguments, traffic=traffic)

    def ones(self, length: int) -> Array:
        if len(self._ones) < length:
            self._ones = self._gpu.table(np.ones(length, self.dtype), self.dtype.type)
        self._gpu.keep_with_graph(self._ones)
        return self._ones[:length]

    def combine(
        self, a: float, x: Array, b: float = 0.0, y: Array = None, out: Array = None
    ) -> Array:
        out = self.empty(*x.shape) if out is None else out
        rows, columns = (1, *x.shape)[-2:]
        arrays = out, x, y
        arguments = *map(_corner, arrays), np.int64(rows), columns, *map(_row_step, arrays)
        factors = map(self.dtype.type, (a, b))
        values = (2 if y is None else 3) * x.size
        grid = image_grid(rows, columns)
        self._launch(self._vectors, "combine", values, grid, *arguments, *factors)
        return out

    def _workspace(self) -> Array:
        if not self._is_short_of_memory:
            try:
                return self.xp.empty(self._device.workspace_bytes(), np.uint8)
            except MemoryError:
                self._is_short_of_memory = True
        return self.xp.empty(libraries.LEAST_WORKSPACE_BYTES, np.uint8)

    def _gemm(
        self, left: Array, right: Array, out: Array, scale: float, add: bool, tf32: bool
    ) -> Array:
        out = self.empty(*left.shape[:-1], right.shape[-1]) if out is None else out
        scalars = np.array([scale, add], self.dtype)
        libraries.gemm(self._gpu, (left, right, out), scalars, self._workspace(), tf32)
        return out

    def matmul(
        self, left: Array, right: Array, out: Array = None, scale: float = 1.0, add: bool = False
    ) -> Array:
        return self._gemm(left, right, out, scale, add, tf32=False)

    def subtract_outer(self, matrix: Array, column: Array, row: Array) -> None:
        self.matmul(column[:, None], row[None], matrix, -1.0, add=True)

    def column_moments(self, matrix: Array) -> ColumnMoments:
        rows, columns = matrix.shape
        across = ceil_div(columns, WARP)
        run = max(_LEAST_MOMENT_RUN, ceil_div(rows * across, _MOMENT_BLOCKS))
        counts = [span.stop - span.start for span in spans(rows, run)]
        values = self.empty(len(counts), 2, columns)
        arguments = matrix, values, np.int64(rows), columns, run
        grid = Grid((across, len(counts)))
        self._launch(self._shared, "column_moments", matrix.size, grid, *arguments)
        return ColumnMoments(counts, values)

    def layer_matmul(self, left: Array, right: Array, add_to: Array) -> Array:
        return self._gemm(left, right, add_to, 1.0, add_to is not None, self._gpu.uses_tf32)

    def kronecker_solver(self, layers: Sequence[Inverses]) -> Callable[[Array], Array]:
        """Two launches for all layers, unless they are so large that cuBLAS's speed matters
        more."""
        work = sum(
            own.node.parameter_count * sum(len(side[0].inverse) for side in own[1:3])
            for own in layers
        )
        if work > _MOST_WORK_IN_TWO_LAUNCHES:
            return super().kronecker_solver(layers)
        tables = [
            self._gpu.upload(_kronecker_tasks(layers, from_left), np.int64) for from_left in (0, 1)
        ]

        def solve(vector: Array, _alive: object = layers) -> Array:
            half = self.empty(len(vector))
            result = (self.zeros if layers[0].node.offset else self.empty)(len(vector))
            for from_left, source, target in (1, vector, half), (0, half, result):
                grid = Grid((len(tables[from_left]),))
                arguments = tables[from_left], source, target, from_left
                self._device.launch(None, self._shared, "kronecker_product", work, grid, *arguments)
            return result

        return solve

    def add_gram(self, rows: Array, total: Array, scale: float) -> None:
        self.matmul(rows.T, rows, total, scale, add=True)

    def assign(self, target: Array, source: Array = None) -> None:
        if source is None:
            target.data.memset_async(0, target.nbytes)
        else:
            target.data.copy_from_device_async(source.data, target.nbytes)

    def linear_operator(self, size: int, multiply: Callable[[Array], Array]) -> Any:
        from cupyx.scipy.sparse.linalg import LinearOperator

        return LinearOperator((size, size), matvec=multiply, rmatvec=multiply, dtype=self.dtype)

    def fetch(self, array: Array) -> np.ndarray:
        self._gpu.wait()
        return super().fetch(array)

    def add_dot(self, tally: Array, x: Array, y: Array = None, scale: float = 1.0) -> None:
        sizes = np.int64(x.size), np.int64(x.strides[0] // x.itemsize), np.float64(scale)
        arguments = tally, _corner(x), y, *sizes
        self._launch(self._vectors, "add_dot", 2 * x.size, tally_grid(x.size), *arguments)

    def largest_gap(self, found: Array, right: Array) -> tuple[float, float]:
        kernel = "largest_gap_of_choices" if found.dtype == np.int16 else "largest_gap"
        grid = tally_grid(found.size)
        parts = self.xp.empty((*grid.blocks, 2), np.float64)
        arguments = found, right, parts, np.int64(found.size)
        self._gpu.launch(kernels.gap_module(self.dtype), kernel, grid, *arguments)
        gap, size = to_host(parts).max(axis=0)
        return float(gap), float(size)

    def update(self, rule: Rule, *operands: Array) -> None:
        arguments = []
        for kind, operand in zip(rule.kinds, operands, strict=True):
            if kind == "Tally":
                arguments += [operand, len(operand)]
            else:
                arguments.append(np.float64(operand) if kind == "Number" else operand)
        size = operands[0].size
        values = size * (rule.kinds.count("Vector") + rule.result_count)
        module = kernels.update_module(rule, self.dtype)
        self._launch(module, rule.name, values, tally_grid(size), *arguments, np.int64(size))

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        return self._gpu.with_room(partial(super().eigenpairs, matrix))

    def _inversion(self, job: Damping) -> libraries.Inversion:
        side = len(job.factor)
        grid = tally_grid(side**2)

        def fill(damped: Array) -> None:
            arrays = damped, job.factor, job.own, job.partner
            scalars = map(np.float64, (job.damping, job.least, TINY))
            self._launch(self._shared, "damp_factor", 3 * side**2, grid, *arrays, side, *scalars)

        def take(inverse: Array, statuses: Array) -> None:
            arguments = job.out, inverse, statuses, side
            self._launch(self._shared, "narrow_inverse", 2 * side**2, grid, *arguments)

        return libraries.Inversion(side, fill, take)

    def damped_inverses(self, jobs: Sequence[Damping]) -> None:
        libraries.invert_side_by_side(self._gpu, list(map(self._inversion, jobs)))
