"""Finds a GPU that works, and opens the `cuda` backend on it."""

from __future__ import annotations

import ctypes
import os
from functools import cache
from typing import Any

import numpy as np

from ...arrays import to_host
from ...team import Team
from ..base import Backend, BackendUnavailable
from .backend import CudaBackend

_INSTALL = (
    "install the package's 'cuda13' extra, "
    "or 'cuda12' for a driver before 580 or a card before Turing"
)


@cache
def driver_present() -> bool:
    """Known without importing CuPy, which is slow."""
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def _import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        driver = "" if driver_present() else "there is no NVIDIA driver, and "
        raise BackendUnavailable(
            f"{driver}CuPy cannot be imported ({_first_line(error)}); {_INSTALL}"
        ) from None
    if int(cupy.__version__.split(".")[0]) < 14:
        raise BackendUnavailable(f"CuPy {cupy.__version__} is older than 14; {_INSTALL}")
    return cupy


@cache
def _probe(cupy: Any, device: int) -> None:
    """A driver can be there with NVRTC or cuBLAS missing, so run a kernel and a product."""
    backend = CudaBackend(np.dtype(np.float32), cupy, device)
    try:
        with backend.active():
            x, residual, search, product = (cupy.ones(1, np.float32) for _ in range(4))
            backend.cg_step(x, residual, search, product, 0.0, 1.0)
            square = cupy.ones((2, 2), np.float32)
            to_host(square @ square)
    except Exception as error:  # CuPy's errors for missing libraries share no narrower base
        advice = "free some of its memory" if isinstance(error, MemoryError) else _INSTALL
        raise BackendUnavailable(
            f"GPU {device} cannot run a kernel and a matrix product "
            f"({_first_line(error)}); {advice}"
        ) from error


def open_device(dtype: np.dtype, device: int | None, team: Team) -> Backend:
    """By default on the current device, or under MPI on one for each rank of this machine."""
    cupy = _import_cupy()
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        cause = (
            "the driver finds no usable GPU" if driver_present() else "there is no NVIDIA driver"
        )
        raise BackendUnavailable(f"{cause} ({_first_line(error)})") from None
    if count == 0 or (device or 0) >= count:
        raise BackendUnavailable(f"there is no GPU number {device or 0}; CUDA sees {count}")
    if device is None:
        device = team.local_rank % count if team.local_size > 1 else cupy.cuda.Device().id
    _probe(cupy, device)
    return CudaBackend(dtype, cupy, device, ranks_here=-(-team.local_size // count))
