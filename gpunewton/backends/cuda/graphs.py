"""Repeats a step as one CUDA graph, which costs the host one launch instead of dozens."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...support import gpu_errors, profiling
from ...support.arrays import Array, on_device
from ...support.first_fit import FirstFit
from .gpu import CaptureAbandoned, Gpu, supported

_ALIGNMENT = 512  # as in CuPy's pool
_REHEARSALS = 2  # the first may upload index tables, which later steps need not
_CAPTURE_STATUSES = range(900, 909)  # CUDA's for a capture that other work has spoilt

# Of this process. One that is given up could have been built or replayed, but that failed.
counts = dict.fromkeys(("built", "replayed", "given up"), 0)


def _leaves(nest: Any) -> Iterator[Any]:
    if isinstance(nest, tuple):
        for item in nest:
            yield from _leaves(item)
    else:
        yield nest


def _rebuilt(nest: Any, leaves: Iterator[Any]) -> Any:
    if not isinstance(nest, tuple):
        return next(leaves)
    return getattr(nest, "_make", tuple)([_rebuilt(item, leaves) for item in nest])


def _form(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype
    return (leaf.data.ptr, leaf.shape) if on_device(leaf) else leaf


class _Lease:
    """Owns one temporary's place, and keeps alive the memory that it lies in."""

    def __init__(self, layout: FirstFit, size: int) -> None:
        self._layout = layout
        self.offset = layout.take(math.ceil(size / _ALIGNMENT) * _ALIGNMENT)
        self.block: Any = None

    def __del__(self) -> None:
        self._layout.release(self.offset)


class _Temporaries:
    """An allocator that lays a step's temporaries out in one block.

    A graph keeps their addresses, so nobody else may be given them while it lives. A direct run of
    the step, with no block, measures the size. The capture then asks CUDA for nothing and frees
    nothing, and the block goes back to its pool with the graph.
    """

    def __init__(self, gpu: Gpu, block: Any = None) -> None:
        self._gpu = gpu
        self._block = block
        self._allocate = gpu.cupy.cuda.get_allocator()
        self.layout = FirstFit()

    def __call__(self, size: int) -> Any:
        cuda = self._gpu.cupy.cuda
        if size == 0:
            return self._allocate(0)
        lease = _Lease(self.layout, size)
        if self._block is None:
            lease.block = self._allocate(size)
            address = lease.block.ptr
        elif self.layout.size <= self._block.mem.size:
            lease.block = self._block
            address = self._block.ptr + lease.offset
        else:
            raise CaptureAbandoned
        return cuda.MemoryPointer(cuda.UnownedMemory(address, size, lease, self._gpu.index), 0)


class _Captured(NamedTuple):
    graph: Any
    result: Any
    block: Any  # of its temporaries
    kept: list[Array]


class Repeated:
    """Arguments of one form always go to the same buffers. The first call with them shows whether
    a graph can hold the step, and the second captures it, if its memory is within `room` bytes."""

    def __init__(self, gpu: Gpu, step: Callable[..., Any], room: float) -> None:
        self._gpu = gpu
        self._step = step
        self._room = room
        self._form: list[Any] | None = None
        self._buffers: list[Array] = []
        self._rehearsals_left = 0
        self._block_bytes: int | None = None  # once a rehearsal has shown that a graph would do
        self._captured: _Captured | None = None

    def __call__(self, *arguments: Any) -> Any:
        placed = self._place(arguments)
        if profiling.current():
            return self._step(*placed)
        if self._block_bytes is not None:
            try:
                self._captured = self._captured or self._capture(placed, self._block_bytes)
                self._captured.graph.launch()
                counts["replayed"] += 1
                return self._captured.result
            except (MemoryError, RuntimeError) as error:
                if not _only_stops_the_graph(error):
                    raise
                _give_up(error)
            self._captured = self._block_bytes = None
            self._room = 0
        if self._rehearsals_left and self._room > 0:
            return self._rehearse(placed)
        return self._step(*placed)

    def _place(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        leaves = list(_leaves(arguments))
        if (form := list(map(_form, leaves))) != self._form:
            self._form = form
            self._captured = self._block_bytes = None
            self._rehearsals_left = _REHEARSALS
            self._buffers = list(map(self._buffer_for, leaves))
        for buffer, leaf in zip(self._buffers, leaves, strict=True):
            if isinstance(leaf, np.ndarray):
                self._gpu.fill(buffer, leaf)
        return _rebuilt(arguments, iter(self._buffers))

    def _buffer_for(self, leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        return self._gpu.cupy.empty(leaf.shape, supported(leaf.dtype))

    def _rehearse(self, placed: tuple[Any, ...]) -> Any:
        gpu = self._gpu
        temporaries = _Temporaries(gpu)
        unrepeatable = gpu.unrepeatable
        self._rehearsals_left -= 1
        with gpu.cupy.cuda.using_allocator(temporaries):
            result = self._step(*placed)
        if gpu.unrepeatable == unrepeatable and temporaries.layout.size <= self._room:
            self._block_bytes = temporaries.layout.size
        return result

    def _capture(self, placed: tuple[Any, ...], block_bytes: int) -> _Captured:
        """No work is done meanwhile, so where it fails nothing is lost."""
        gpu = self._gpu
        cuda = gpu.cupy.cuda
        block = cuda.alloc(block_bytes)  # on the stream that the graph will run on
        stream = cuda.Stream(non_blocking=True)
        with stream, cuda.using_allocator(_Temporaries(gpu, block)):
            stream.begin_capture()
            gpu.is_capturing = True
            try:
                result = self._step(*placed)
            finally:
                gpu.is_capturing = False
                kept, gpu.kept_with_graph = gpu.kept_with_graph, []
                graph = stream.end_capture()
        counts["built"] += 1
        return _Captured(graph, result, block, kept)


def _give_up(error: Exception) -> None:
    counts["given up"] += 1
    if counts["given up"] > 1:
        return
    is_shortage = isinstance(error, MemoryError | CaptureAbandoned) or gpu_errors.lacks_memory(
        error
    )
    cause = "the GPU's memory ran short" if is_shortage else f"{type(error).__name__}: {error}"
    warnings.warn(
        f"a CUDA graph was given up ({cause}), so that step's kernels are launched one by one; "
        "the results are the same, but may come more slowly",
        stacklevel=2,
    )


def _only_stops_the_graph(error: Exception) -> bool:
    return (
        isinstance(error, MemoryError | CaptureAbandoned | NotImplementedError)  # CuPy's refusal
        or gpu_errors.lacks_memory(error)
        or gpu_errors.cuda_status(error) in _CAPTURE_STATUSES
    )
