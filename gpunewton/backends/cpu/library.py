"""A compiled library's kernels and constants, and the buffers that they work on."""

from __future__ import annotations

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .signatures import BY_KERNEL, Sizes

CACHE_LINE = 64
# The tests turn this off under a sanitizer: the spare bytes would hide a small overrun.
aligns_buffers = True


def round_up(count: int, multiple: int = CACHE_LINE) -> int:
    return -(-count // multiple) * multiple


def address(array: np.ndarray) -> int:
    return int(array.ctypes.data)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Starts on a cache line: a vector that straddles two costs two loads."""
    if not aligns_buffers:
        return np.empty(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    block = np.empty(size + CACHE_LINE, np.uint8)
    start = -address(block) % CACHE_LINE
    return block[start : start + size].view(dtype).reshape(shape)


class Kernel(NamedTuple):
    name: str
    address: int
    scratch_bytes: int
    is_parted: bool
    sizes: Sizes = Sizes()

    @property
    def reads_jacobian(self) -> bool:
        return BY_KERNEL[self.name].reads_jacobian


class Library:
    """Of one or several compiled units. A name is that of the first unit which has it."""

    def __init__(self, *units: ctypes.CDLL, sizes: Sizes = Sizes()) -> None:  # noqa: B008
        self._units = units
        self.sizes = sizes
        self._size_array = np.array(sizes, np.int64)
        self._holders: dict[str, ctypes.CDLL | None] = {}
        self._kernels: dict[str, Kernel] = {}

    def _holder(self, name: str) -> ctypes.CDLL | None:
        if name not in self._holders:
            self._holders[name] = next((each for each in self._units if hasattr(each, name)), None)
        return self._holders[name]

    def has(self, name: str) -> bool:
        return self._holder(name) is not None

    def constant(self, name: str) -> int:
        """0 if there is none of that name. One that depends on the sizes is a function in C."""
        if unit := self._holder(name):
            return ctypes.c_int64.in_dll(unit, name).value
        if unit := self._holder(f"{name}_of"):
            function = getattr(unit, f"{name}_of")
            function.restype = ctypes.c_int64
            return int(function(_as_argument(self._size_array)))
        return 0

    def address_of(self, function: str) -> int:
        return ctypes.cast(getattr(self._holder(function), function), ctypes.c_void_p).value or 0

    def kernel(self, name: str) -> Kernel:
        if name not in self._kernels:
            entry = self.address_of(name)
            scratch_bytes = self.constant(f"{name}_scratch_bytes")
            is_parted = self.has(f"{name}_is_parted")
            self._kernels[name] = Kernel(name, entry, scratch_bytes, is_parted, self.sizes)
        return self._kernels[name]

    def call(self, name: str, *arguments: np.ndarray | float) -> None:
        """Calls a function of pointers, 64-bit integers and doubles, with the GIL released."""
        getattr(self._holder(name), name)(*map(_as_argument, arguments))

    def call_with_sizes(self, name: str, *arguments: np.ndarray | float) -> None:
        """They come last, where a function that was compiled for one shape need not take them."""
        self.call(name, *arguments, self._size_array)


def _as_argument(value: np.ndarray | float) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(address(value))
    return ctypes.c_int64(value) if isinstance(value, int) else ctypes.c_double(value)
