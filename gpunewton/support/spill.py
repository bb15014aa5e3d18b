"""Arrays that may be too large for memory."""

from __future__ import annotations

import math
import shutil
import tempfile
from typing import Any

import numpy as np

from . import machine
from .cache import cache_folder
from .checks import format_bytes


def large_array(shape: tuple[int, ...], dtype: Any, limit: float = math.inf) -> np.ndarray:
    """Over `limit` bytes or an eighth of the memory, it is mapped from a file that has no name.

    That file is in the cache folder, as the folder for temporary files is often in memory itself.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= min(limit, machine.host_memory() / 8):
        return np.empty(shape, dtype)
    if size > 0.9 * (free := shutil.disk_usage(cache_folder()).free):
        raise OSError(
            f"{format_bytes(size)} of images are over the limit for memory, and {cache_folder()} "
            f"has only {format_bytes(free)} free; set GPUNEWTON_CACHE to a folder on a larger disk"
        )
    with tempfile.TemporaryFile(dir=cache_folder()) as file:
        return np.memmap(file, dtype, "w+", shape=shape)
