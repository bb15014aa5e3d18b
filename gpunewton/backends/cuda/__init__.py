"""Finds a GPU that works, and opens the `cuda` backend on it."""

from __future__ import annotations

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..device import BackendBroken, BackendUnavailable, Seat
from .device import CudaDevice

_INSTALL = (
    "install the package's 'cuda13' extra, "
    "or 'cuda12' for a driver before 580 or a card before Turing"
)
_STUB_LIBRARY, _OLD_OR_NO_DRIVER, _NO_DEVICE = 34, 35, 100  # CUDA's statuses
_working: set[tuple[int, np.dtype]] = set()


@cache
def _driver() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return None


def gpu_present() -> bool:
    """Whether this process was given a GPU, working or not. It does not import CuPy, which is
    slow."""
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1"):
        return False
    if (driver := _driver()) is None:
        return any(Path("/dev").glob("nvidia[0-9]*"))
    return not hasattr(driver, "cuInit") or driver.cuInit(0) not in (_STUB_LIBRARY, _NO_DEVICE)


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def _import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        problem = f"CuPy cannot be imported ({_first_line(error)})"
    else:
        if int(cupy.__version__.split(".")[0]) >= 14:
            return cupy
        problem = f"CuPy {cupy.__version__} is older than 14"
    if gpu_present():
        raise BackendBroken(f"{problem}; {_INSTALL}")
    raise BackendUnavailable(f"there is no NVIDIA GPU, and {problem}; {_INSTALL}")


def _count_devices(cupy: Any) -> int:
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except RuntimeError as error:
        status, detail = getattr(error, "status", None), _first_line(error)
    if status in (_STUB_LIBRARY, _OLD_OR_NO_DRIVER, _NO_DEVICE) and not gpu_present():
        cause = "the driver finds no GPU" if status == _NO_DEVICE else "there is no NVIDIA driver"
        raise BackendUnavailable(f"{cause} ({detail})")
    advice = _INSTALL if status == _OLD_OR_NO_DRIVER else "see whether nvidia-smi works"
    raise BackendBroken(f"the NVIDIA driver does not start ({detail}); {advice}")


def _probe(device: CudaDevice) -> None:
    """A driver can be there with NVRTC or cuBLAS missing, so run a kernel and a product."""
    if (device.index, device.dtype) in _working:
        return
    try:
        with device.active():
            square = device.algebra.combine(2.0, device.asarray(np.ones((2, 2))))
            product = device.algebra.matmul(square, square).reshape(-1)
            if device.algebra.dots((product, product)) != [256]:
                raise ArithmeticError("the result is wrong")
    except ModuleNotFoundError as error:
        module = str(error.name).partition(".")[0]
        package = "nvmath-python" if module == "nvmath" else module
        raise BackendBroken(f"the package {package} is missing; {_INSTALL}") from error
    except Exception as error:  # CuPy's errors for missing libraries share no narrower base
        advice = "free some of its memory" if isinstance(error, MemoryError) else _INSTALL
        raise BackendBroken(
            f"GPU {device.index} cannot run a kernel and a matrix product "
            f"({_first_line(error)}); {advice}"
        ) from error
    _working.add((device.index, device.dtype))


def open_device(dtype: np.dtype, index: int | None, seat: Seat) -> CudaDevice:
    """By default the current GPU, or under MPI one for each rank of this machine."""
    cupy = _import_cupy()
    count = _count_devices(cupy)
    if count == 0 or (index or 0) >= count:
        raise BackendUnavailable(f"there is no GPU number {index or 0}; CUDA sees {count}")
    if index is None:
        index = seat.local_rank % count if seat.local_size > 1 else cupy.cuda.Device().id
    device = CudaDevice(dtype, cupy, index, seat)
    _probe(device)
    return device
