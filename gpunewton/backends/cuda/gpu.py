"""One GPU as CuPy offers it: launches, copies to it, and running out of its memory."""

from __future__ import annotations

import io
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ...support import gpu_errors, threads
from ...support.arrays import Array, at_home, on_device, on_gpu, spans
from ...support.threads import lazy
from . import kernels
from .kernels import Argument, Grid, Module

T = TypeVar("T")

_UPLOAD_BYTES = 2**26
_SPIN_SECONDS = 0.02
_NOT_READY = 600  # CUDA's status for a stream that still has work
_MULTIPROCESSORS, _MAJOR, _MINOR = 16, 75, 76  # of cudaDeviceAttr
_compiled: dict[tuple[int, Module, str], Any] = {}


class _CompilerLog(io.StringIO):
    """CuPy writes here when it has compiled, and not when its cache had the code."""

    announced = False

    def write(self, text: str) -> int:
        if not self.announced:
            self.announced = True
            print("gpunewton: compiling GPU kernels; later runs reuse them", file=sys.stderr)
        return len(text)


_LOG = _CompilerLog()  # one, as it is part of the key by which CuPy remembers a compiled file


class CaptureAbandoned(RuntimeError):
    """Memory ran short while a graph was captured.

    It is no MemoryError, as that would start the fallbacks, which must not run inside a capture.
    """


def _copied_at_once(values: np.ndarray) -> list[slice]:
    return spans(len(values), max(1, _UPLOAD_BYTES // max(1, values[:1].nbytes)))


def supported(dtype: np.dtype) -> np.dtype:
    """The device has neither other byte orders nor long doubles, and our kernels no half floats."""
    if kernels.has_c_type(dtype):
        return dtype.newbyteorder("=")
    return np.dtype(np.float32 if dtype.itemsize < 4 else np.float64)


@cache
def _trimming_hook(cupy: Any) -> Any:
    class TrimmingHook(cupy.cuda.MemoryHook):  # type: ignore[misc]
        name = "gpunewton"

        def __init__(self, ceiling: float) -> None:
            self._ceiling = ceiling

        def alloc_preprocess(self, mem_size: int, **_: Any) -> None:
            """It is called only where the pool must ask the driver."""
            pool = cupy.get_default_memory_pool()
            if pool.total_bytes() + mem_size > self._ceiling:
                pool.free_all_blocks()

    return TrimmingHook


class Gpu:
    def __init__(self, cupy: Any, index: int, quiet: bool = False) -> None:
        self.cupy, self.index = cupy, index
        self.is_quiet, self._log = quiet, None if quiet else _LOG
        self.uses_tf32 = os.environ.get("GPUNEWTON_TF32", "").lower() in ("1", "on", "true", "yes")
        self.unrepeatable = 0  # calls so far that a CUDA graph cannot hold
        self.is_capturing = False
        self.kept_with_graph: list[Array] = []  # of the capture that is under way

    def _attribute(self, number: int) -> int:
        return int(self.cupy.cuda.runtime.deviceGetAttribute(number, self.index))

    @lazy
    def multiprocessors(self) -> int:
        return self._attribute(_MULTIPROCESSORS)

    @lazy
    def architecture(self) -> int:
        """Its compute capability, such as 75 for 7.5."""
        return 10 * self._attribute(_MAJOR) + self._attribute(_MINOR)

    def current(self) -> AbstractContextManager[None]:
        return on_gpu(self.index)

    def keep_with_graph(self, array: Array) -> None:
        """For one that a step reads, and that its owner may replace while the graph lives."""
        if self.is_capturing:
            self.kept_with_graph.append(array)

    def release_idle_memory(self) -> None:
        self.cupy.get_default_memory_pool().free_all_blocks()

    @contextmanager
    def pool_within(self, ceiling: float) -> Iterator[None]:
        """CuPy's pool gives back what lies idle there before it grows past so many bytes."""
        if "gpunewton" in self.cupy.cuda.memory_hook.get_memory_hooks():
            yield
            return
        with _trimming_hook(self.cupy)(ceiling):
            yield

    def with_room(self, job: Callable[[], T]) -> T:
        """For what allocates outside CuPy's pool, and so cannot use the memory that lies idle
        there."""
        for is_last_try in (False, True):
            try:
                return job()
            except RuntimeError as error:
                if not gpu_errors.lacks_memory(error):
                    raise
                if self.is_capturing:
                    raise CaptureAbandoned from None
                if is_last_try:
                    raise gpu_errors.explained(error, self.index) from None
            self.release_idle_memory()
        raise AssertionError("unreachable")

    def _kernel(self, module: Module, kernel: str) -> Any:
        """CuPy compiles a text once, for all its kernels."""
        key = self.index, module, kernel
        if (compiled := _compiled.get(key)) is None:
            compiled = self.cupy.RawKernel(module.source(), kernel, kernels.OPTIONS)
            compiled.compile(log_stream=self._log)
            _compiled[key] = compiled
        return compiled

    def _compile(self, module: Module) -> Exception | None:
        try:
            with self.current():
                for kernel in kernels.kernels_in(module):
                    self.with_room(partial(self._kernel, module, kernel))
        except Exception as error:  # NVRTC's and the driver's share no narrower base
            return error.with_traceback(None)
        return None

    def compile(self, modules: Iterable[Module], thread_count: int) -> dict[Module, Exception]:
        """Side by side, the longest first. It returns the errors, which a launch would raise."""
        lacking = [
            module
            for module in dict.fromkeys(modules)
            if (self.index, module, kernels.kernels_in(module)[-1]) not in _compiled
        ]
        lacking.sort(key=lambda module: -len(module.source()))
        errors = threads.each(self._compile, lacking, thread_count)
        return {module: error for module, error in zip(lacking, errors, strict=True) if error}

    def launch(self, module: Module, kernel: str, grid: Grid, *arguments: Argument) -> None:
        """On the current stream. A Python int goes as `int`; other scalars must be NumPy's.

        CuPy checks nothing here: it would pass a Python int as 64 bits, and a strided view as
        whole.
        """
        for argument in arguments:
            if isinstance(argument, self.cupy.ndarray) and not argument.flags.c_contiguous:
                raise RuntimeError(f"{kernel} was given an array that is not contiguous")
        typed = tuple(np.int32(value) if isinstance(value, int) else value for value in arguments)
        self.with_room(lambda: self._kernel(module, kernel)(grid.blocks, grid.threads, typed))

    def upload(self, values: np.ndarray, dtype: DTypeLike) -> Array:
        """Row-major. `cupy.asarray` would stage it in a pinned pool that rounds up and never
        frees."""
        return self.fill(self.cupy.empty(values.shape, dtype), values)

    def table(self, values: np.ndarray, dtype: type = np.int32) -> Array:
        """Uploads what is kept for later work, which may go on another stream."""
        placed = self.upload(values, dtype)
        self.cupy.cuda.get_current_stream().synchronize()
        return placed

    def fill(self, placed: Array, values: np.ndarray) -> Array:
        self.unrepeatable += 1
        for span in _copied_at_once(values):
            placed[span].set(np.ascontiguousarray(values[span], placed.dtype))
        return placed

    def wait(self) -> None:
        """For the current stream. The driver's own wait would hold off Ctrl-C."""
        runtime = self.cupy.cuda.runtime
        stream = self.cupy.cuda.get_current_stream()
        start = time.perf_counter()
        # Not `stream.done`, which after a fault is false for ever.
        while (status := runtime.streamQuery(stream.ptr)) == _NOT_READY:
            if time.perf_counter() - start > _SPIN_SECONDS:
                time.sleep(_SPIN_SECONDS / 20)
        if status:
            raise gpu_errors.explained(runtime.CUDARuntimeError(status), self.index)

    def adopt(self, array: Array) -> Array:
        """A device array, on this GPU."""
        assert on_device(array)
        if array.device.id == self.index:
            return array
        # A copy between devices waits for the work of neither.
        with at_home(array):
            array = self.cupy.ascontiguousarray(array)
            self.cupy.cuda.get_current_stream().synchronize()
        copy = self.cupy.empty(array.shape, array.dtype)
        copy.data.copy_from_device_async(array.data, array.nbytes)
        self.cupy.cuda.get_current_stream().synchronize()
        return copy

    def pinned_copy(self, values: np.ndarray) -> np.ndarray | None:
        """In page-locked memory of its exact size, freed with the array; None if that is
        refused."""
        cuda, dtype = self.cupy.cuda, supported(values.dtype)
        try:
            memory = cuda.PinnedMemory(values.size * dtype.itemsize)
        except (MemoryError, RuntimeError):
            return None
        pinned = np.frombuffer(cuda.PinnedMemoryPointer(memory, 0), dtype).reshape(values.shape)
        for span in _copied_at_once(values):
            pinned[span] = values[span]
        return pinned
