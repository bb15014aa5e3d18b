"""Repeats a step as one CUDA graph, which costs the host one launch instead of dozens."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ...support import profiling
from ...support.arrays import Array, on_device
from .gpu import Gpu, supported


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


class Repeated:
    """Arguments of one form always go to the same buffers. The first call with them shows whether
    a graph can hold the step, and the second captures it."""

    def __init__(self, gpu: Gpu, step: Callable[..., Any], replay: bool) -> None:
        self._gpu, self._step, self._replay = gpu, step, replay
        self._form: list[Any] | None = None
        self._buffers: list[Array] = []
        self._is_repeatable = False
        self._captured: tuple[Any, Any, Any] | None = None  # the graph, its result and its memory

    def __call__(self, *arguments: Any) -> Any:
        gpu, leaves = self._gpu, list(_leaves(arguments))
        if (form := list(map(_form, leaves))) != self._form:
            self._drop_graph()
            self._form, self._is_repeatable = form, False
            self._buffers = [
                gpu.cupy.empty(leaf.shape, supported(leaf.dtype))
                if isinstance(leaf, np.ndarray)
                else leaf
                for leaf in leaves
            ]
        for buffer, leaf in zip(self._buffers, leaves, strict=True):
            if isinstance(leaf, np.ndarray):
                gpu.fill(buffer, leaf)
        placed = _rebuilt(arguments, iter(self._buffers))
        if self._is_repeatable and self._replay and not profiling.current():
            self._captured = self._captured or self._capture(placed)
            if self._captured:
                self._captured[0].launch()
                return self._captured[1]
            self._replay = False
        before = gpu.unrepeatable
        result = self._step(*placed)
        self._is_repeatable = gpu.unrepeatable == before
        return result

    def _capture(self, placed: tuple[Any, ...]) -> tuple[Any, Any, Any] | None:
        """No work is done meanwhile, so where it fails, as for lack of memory, nothing is lost."""
        cuda = self._gpu.cupy.cuda
        # The graph keeps the addresses of the step's temporaries, so no one else may be given them.
        pool, stream = cuda.MemoryPool(), cuda.Stream(non_blocking=True)
        self._gpu.cupy.get_default_memory_pool().free_all_blocks()
        with (
            suppress(RuntimeError),
            stream,
            cuda.using_allocator(self._gpu.refusing_shortage(pool.malloc)),
        ):
            stream.begin_capture()
            try:
                result = self._step(*placed)
            finally:
                graph = stream.end_capture()
            return graph, result, pool
        return None

    def _drop_graph(self) -> None:
        """Its memory is then freed by the driver, which first waits for the work."""
        self._captured = None
