"""One GPU as CuPy offers it: launches, copies to it, and running out of its memory."""

from __future__ import annotations

import io
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...support.arrays import Array, at_home, on_device, on_gpu, spans
from ...support.threads import lazy
from . import kernels
from .kernels import Grid, Module

T = TypeVar("T")

_UPLOAD_BYTES = 2**26
_SPIN_SECONDS = 0.02
# The statuses that mean "out of memory", by the class of CuPy's error. Creating a handle without
# room for its workspace gives cuBLAS's NOT_INITIALIZED, or cuSOLVER's INTERNAL_ERROR.
_NO_MEMORY = {
    "CUDARuntimeError": (2,),
    "CUDADriverError": (2,),
    "CUBLASError": (1, 3),
    "CUSOLVERError": (1, 2, 7),
}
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


def _lacks_memory(error: Exception) -> bool:
    return getattr(error, "status", None) in _NO_MEMORY.get(type(error).__name__, ())


def supported(dtype: np.dtype) -> np.dtype:
    """The device has neither other byte orders nor long doubles, and our kernels no half floats."""
    if kernels.has_c_type(dtype):
        return dtype.newbyteorder("=")
    return np.dtype(np.float32 if dtype.itemsize < 4 else np.float64)


class Gpu:
    def __init__(self, cupy: Any, index: int, quiet: bool = False) -> None:
        self.cupy, self.index = cupy, index
        self.is_quiet, self._log = quiet, None if quiet else _LOG
        self.uses_tf32 = os.environ.get("GPUNEWTON_TF32", "").lower() in ("1", "on", "true", "yes")
        self.unrepeatable = 0  # calls so far that a CUDA graph cannot hold

    @lazy
    def multiprocessors(self) -> int:
        runtime = self.cupy.cuda.runtime
        return int(runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, self.index))

    @contextmanager
    def current(self) -> Iterator[None]:
        try:
            with on_gpu(self.index):
                yield
        except RuntimeError as error:
            if _lacks_memory(error):
                raise MemoryError(f"GPU {self.index} is out of memory ({error})") from None
            raise

    def with_room(self, job: Callable[[], T]) -> T:
        """For what allocates outside CuPy's pool, and so cannot use the memory that lies idle
        there."""
        for last_try in (False, True):
            try:
                return job()
            except RuntimeError as error:
                if not _lacks_memory(error):
                    raise
                if last_try:
                    raise MemoryError(f"GPU {self.index} is out of memory ({error})") from None
            self.cupy.get_default_memory_pool().free_all_blocks()
        raise AssertionError("unreachable")

    def _kernel(self, module: Module, kernel: str) -> Any:
        """CuPy compiles a text once, for all its kernels."""
        key = self.index, module, kernel
        if (compiled := _compiled.get(key)) is None:
            compiled = self.cupy.RawKernel(module.source(), kernel, kernels.OPTIONS)
            compiled.compile(log_stream=self._log)
            _compiled[key] = compiled
        return compiled

    def compile(self, module: Module) -> None:
        for kernel in re.findall(r"(?m)^\w*KERNEL (\w+)\(", module.source()):
            self.with_room(partial(self._kernel, module, kernel))

    def launch(self, module: Module, kernel: str, grid: Grid, *arguments: Any) -> None:
        """On the current stream. A Python int goes as `int`; other scalars must be NumPy's.

        CuPy checks nothing here: it would pass a Python int as 64 bits, and a strided view as
        whole.
        """
        for argument in arguments:
            if isinstance(argument, self.cupy.ndarray) and not argument.flags.c_contiguous:
                raise RuntimeError(f"{kernel} was given an array that is not contiguous")
        typed = tuple(np.int32(value) if isinstance(value, int) else value for value in arguments)
        self.with_room(lambda: self._kernel(module, kernel)(grid.blocks, grid.threads, typed))

    def upload(self, values: np.ndarray, dtype: Any) -> Array:
        """Row-major. `cupy.asarray` would stage it in a pinned pool that rounds up and never
        frees."""
        return self.fill(self.cupy.empty(values.shape, dtype), values)

    def fill(self, placed: Array, values: np.ndarray) -> Array:
        self.unrepeatable += 1
        for span in spans(len(values), max(1, _UPLOAD_BYTES // max(1, values[:1].nbytes))):
            placed[span].set(np.ascontiguousarray(values[span], placed.dtype))
        return placed

    @staticmethod
    def refusing_shortage(allocate: Callable[[int], T]) -> Callable[[int], T]:
        """A MemoryError would start the fallbacks, which must not run inside a graph's capture."""

        def guarded(size: int) -> T:
            try:
                return allocate(size)
            except MemoryError as error:
                raise RuntimeError(str(error)) from None

        return guarded

    def wait(self) -> None:
        """For the current stream. The driver's own wait would hold off Ctrl-C."""
        stream, start = self.cupy.cuda.get_current_stream(), time.perf_counter()
        while not stream.done:
            if time.perf_counter() - start > _SPIN_SECONDS:
                time.sleep(_SPIN_SECONDS / 20)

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
        pinned[...] = values
        return pinned
