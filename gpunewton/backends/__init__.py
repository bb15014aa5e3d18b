"""Chooses a backend by name."""

from __future__ import annotations

import re
import sys
import warnings
from typing import Any

from ..support.arrays import Array, float_type, on_device
from .device import BackendBroken, BackendUnavailable, Device, Seat

NAMES = ("cuda", "cpu", "numpy")  # best first

_warned: set[str] = set()


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _create(name: str, dtype: Any, seat: Seat, images: Array) -> Device:
    if name == "numpy":
        from .numpy import NumpyDevice

        return NumpyDevice(dtype, seat)
    if name == "cpu":
        from .cpu import CpuDevice

        return CpuDevice(dtype, seat)
    from .cuda import open_device

    device = int(name[5:]) if name[5:] else images.device.id if on_device(images) else None
    return open_device(dtype, device, seat)


def check_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"auto|cpu|numpy|cuda(:\d+)?", name):
        raise ValueError(
            f"backend must be 'auto', 'cuda', 'cuda:N', 'cpu' or 'numpy', not {name!r}"
        )
    return name


def select(name: object, dtype: Any, seat: Seat | None = None, images: Array = None) -> Device:
    """The device of the named backend, or for "auto" the best that works. A named one never falls
    back."""
    if isinstance(name, Device):
        return name
    name = check_name(name)
    arguments = float_type(dtype), seat or Seat(), images
    if name != "auto":
        return _create(name, *arguments)
    from .cuda import gpu_present

    if "cupy" in sys.modules or gpu_present():
        try:
            return _create("cuda", *arguments)
        except BackendBroken as reason:
            _warn_once(f"this machine has an NVIDIA GPU, but it is not used: {reason}")
        except BackendUnavailable:
            pass
    try:
        return _create("cpu", *arguments)
    except BackendUnavailable as reason:
        _warn_once(f"using the numpy backend, which is many times slower: {reason}")
    return _create("numpy", *arguments)
