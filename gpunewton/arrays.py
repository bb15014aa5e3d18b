"""Arrays as users hand them over: NumPy, CuPy, DLPack tensors and nested lists."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

# A NumPy or a CuPy array. CuPy has no type stubs, and the two share no base class.
Array = Any

_DLPACK_CUDA_DEVICES = (2, 13)  # kDLCUDA, kDLCUDAManaged


def on_device(values: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(values, cupy.ndarray)


def namespace(array: Array) -> Any:
    return sys.modules["cupy"] if on_device(array) else np


def at_home(array: Array) -> AbstractContextManager[Any]:
    """Makes the array's own device current, as CuPy needs for work on it."""
    return namespace(array).cuda.Device(array.device.id) if on_device(array) else nullcontext()


def to_host(array: Array) -> np.ndarray:
    """The one place where the host waits for a device and copies from it."""
    return array.get() if on_device(array) else np.asarray(array)


def as_array(name: str, values: Any) -> Array:
    """A NumPy or CuPy array where `values` already are, without a copy if that can be."""
    if on_device(values):
        return values
    if hasattr(values, "toarray"):
        raise ValueError(f"{name} is sparse, which is not supported; pass {name}.toarray()")
    try:
        if isinstance(values, np.ndarray) or not hasattr(values, "__dlpack_device__"):
            return np.asarray(values)
        if getattr(values, "requires_grad", False):
            values = values.detach()
        if values.__dlpack_device__()[0] not in _DLPACK_CUDA_DEVICES:
            return np.from_dlpack(values)
        import cupy

        return cupy.from_dlpack(values)
    except (ValueError, BufferError, RuntimeError, ImportError) as error:
        raise ValueError(f"{name} cannot be read as one array of numbers: {error}") from None


def as_real_array(name: str, values: Any) -> Array:
    array = as_array(name, values)
    if array.dtype.kind == "O":
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} has dtype {array.dtype}")
    if array.dtype.kind not in "buif":
        raise ValueError(f"{name} must hold real numbers, not dtype {array.dtype}")
    return array


def float_type(dtype: Any) -> np.dtype:
    try:
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}")


def dot(a: Array, b: Array) -> Array:
    """aᵀb, summed in float64. It stays on the device, and wakes no BLAS threads on the host."""
    return (a * b).sum(dtype=np.float64)


def floats(*scalars: Array) -> list[float]:
    """Device scalars as Python floats, for one wait."""
    return [float(value) for value in to_host(namespace(scalars[0]).stack(scalars))]


def spans(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def like(given: Any, result: Array) -> Any:
    """`result` in the kind of array that was given, unless only NumPy can hold it."""
    if result.dtype.kind not in "buif":
        return result
    if on_device(given):
        with at_home(given):
            return namespace(given).asarray(result)
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(given, torch.Tensor):
        return torch.from_dlpack(result.copy()).to(given.device)
    return result
