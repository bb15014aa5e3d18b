"""cuBLAS and cuSOLVER, through NVIDIA's own bindings and handles of our own.

CuPy refuses every cuBLAS call while a graph is captured, though cuBLAS allows those whose scalars
are on the host: the graph keeps their values. It then needs a workspace of the caller's, or it
would take one for each graph.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...support.arrays import Array
from .gpu import Gpu

T = TypeVar("T")

LANES = 4  # the streams on which factors are inverted side by side
LEAST_WORKSPACE_BYTES = 2**14  # with which no call fails
WORKSPACE_SHARE = 1 / 128  # of a memory limit
_DEFAULT_MATH, _TF32_MATH = 0, 3
_LOWER = 0  # of a column-major matrix


def workspace_bytes(architecture: int) -> int:
    """What the manual of `cublasSetWorkspace` asks for: more on sm_90, sm_10x and sm_12x."""
    return 2**25 if architecture // 10 in (9, 10, 12) else 2**22


def _call(gpu: Gpu, function: Callable[..., T], *arguments: Any) -> T:
    """Its errors become CuPy's, which the rest of the backend knows."""
    from nvmath.bindings import cublas, cusolver

    def attempt() -> T:
        try:
            return function(*arguments)
        except cublas.cuBLASError as error:
            raise gpu.cupy.cuda.cublas.CUBLASError(int(error.status)) from None
        except cusolver.cuSOLVERError as error:
            raise gpu.cupy.cuda.cusolver.CUSOLVERError(int(error.status)) from None

    return gpu.with_room(attempt)


class _Kept(threading.local):
    """A handle belongs to one device, and is not to be shared by threads."""

    def __init__(self) -> None:
        self.things: dict[tuple[str, int, int], Any] = {}

    def get(self, gpu: Gpu, kind: str, make: Callable[[], Any], lane: int = 0) -> Any:
        key = kind, gpu.index, lane
        if key not in self.things:
            self.things[key] = _call(gpu, make)
        return self.things[key]


_kept = _Kept()


def _as_stored(matrix: Array) -> tuple[int, int] | None:
    """Whether it is the transpose of a row-major matrix, and that one's leading dimension."""
    rows, columns = matrix.shape[-2:]
    down, across = (stride // matrix.itemsize for stride in matrix.strides[-2:])
    if (across == 1 or columns == 1) and (down >= columns or rows == 1):
        return 0, down if rows > 1 else columns
    if (down == 1 or rows == 1) and across >= rows:
        return 1, across
    return None


def gemm(
    gpu: Gpu,
    matrices: tuple[Array, Array, Array],
    scalars: np.ndarray,
    workspace: Array,
    tf32: bool,
) -> None:
    """Of left, right and out: out = scalars[0]·left·right + scalars[1]·out. They may be stacks."""
    from nvmath.bindings import cublas

    *factors, out = matrices
    left, right = (
        each if _as_stored(each) else gpu.cupy.ascontiguousarray(each) for each in factors
    )
    *stack, rows, inner = left.shape

    def layout(matrix: Array) -> tuple[int, int]:
        stored = _as_stored(matrix)
        assert stored
        return stored

    def operand(matrix: Array) -> list[int]:
        steps = [matrix.strides[0] // matrix.itemsize] if stack else []
        return [matrix.data.ptr, layout(matrix)[1], *steps]

    # It is column-major, so it is asked for the transpose: right' left'.
    arguments = [layout(right)[0], layout(left)[0], right.shape[-1], rows, inner]
    arguments += [scalars[:1].ctypes.data, *operand(right), *operand(left)]
    arguments += [scalars[1:].ctypes.data, *operand(out), *stack]
    if out.dtype == np.float32:
        multiply = cublas.sgemm_strided_batched if stack else cublas.sgemm
    else:
        multiply = cublas.dgemm_strided_batched if stack else cublas.dgemm
    handle = _kept.get(gpu, "cuBLAS", cublas.create)

    def call() -> None:
        cublas.set_stream(handle, gpu.cupy.cuda.get_current_stream().ptr)  # which drops a workspace
        cublas.set_workspace(handle, workspace.data.ptr, workspace.nbytes)
        cublas.set_math_mode(handle, _TF32_MATH if tf32 else _DEFAULT_MATH)
        multiply(handle, *arguments)

    _call(gpu, call)


class Inversion(NamedTuple):
    """Of a positive definite matrix, by Cholesky's method in float64. Both functions queue work."""

    side: int
    fill: Callable[[Array], None]
    take: Callable[[Array, Array], None]  # the inverse above the diagonal, and two statuses


class _Lane:
    """A stream, with its own handle and memory."""

    def __init__(self, gpu: Gpu, number: int, sides: Sequence[int]) -> None:
        from nvmath.bindings import cusolverDn

        cupy = gpu.cupy
        self._gpu = gpu
        self._solver = cusolverDn
        self.stream = _kept.get(gpu, "stream", partial(cupy.cuda.Stream, non_blocking=True), number)
        self._handle = _kept.get(gpu, "cuSOLVER", cusolverDn.create, number)
        self._matrix = cupy.empty(max(sides) ** 2, np.float64)
        self._statuses = cupy.empty(2, np.int32)
        needs = [
            _call(gpu, ask, *self._head(side))
            for side in set(sides)
            for ask in (cusolverDn.dpotrf_buffer_size, cusolverDn.dpotri_buffer_size)
        ]
        self._workspace = cupy.empty(max(1, *needs), np.float64)

    def _head(self, side: int) -> tuple[int, ...]:
        return self._handle, _LOWER, side, self._matrix.data.ptr, side

    def invert(self, job: Inversion) -> None:
        solver = self._solver
        workspace = self._workspace.data.ptr, len(self._workspace)
        with self.stream:
            job.fill(self._matrix)
            _call(self._gpu, solver.set_stream, self._handle, self.stream.ptr)
            for step, status in (solver.dpotrf, 0), (solver.dpotri, 1):
                place = self._statuses[status:].data.ptr
                _call(self._gpu, step, *self._head(job.side), *workspace, place)
            job.take(self._matrix, self._statuses)


def invert_side_by_side(gpu: Gpu, jobs: Sequence[Inversion]) -> None:
    """One factorisation is a long chain of small steps, which leaves most of a GPU idle."""
    jobs = sorted(jobs, key=lambda job: -job.side)
    count = min(LANES, len(jobs))
    lanes = [_Lane(gpu, k, [job.side for job in jobs[k::count]]) for k in range(count)]
    main = gpu.cupy.cuda.get_current_stream()
    ready = main.record()
    try:
        for lane in lanes:
            lane.stream.wait_event(ready)
        for number, job in enumerate(jobs):
            lanes[number % count].invert(job)
    finally:  # before their memory goes back to the pool
        for lane in lanes:
            main.wait_event(lane.stream.record())
