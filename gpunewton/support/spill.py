"""Arrays that may be too large for memory."""

from __future__ import annotations

import errno
import math
import os
import shutil
import tempfile
import threading
import weakref
from itertools import pairwise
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


class RowFile:
    """An array in a file that has no name. Unlike a mapped one, it never counts towards the
    process's memory, and a full disk is an error and not a crash."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._shape = shape
        self._dtype = dtype
        self._file = tempfile.TemporaryFile(dir=cache_folder())  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    @classmethod
    def if_there_is_room(cls, shape: tuple[int, ...], dtype: np.dtype) -> RowFile | None:
        """It may take half of what is free, and takes that at once, as other ranks may ask too."""
        size = math.prod(shape) * dtype.itemsize
        if size > shutil.disk_usage(cache_folder()).free / 2:
            return None
        rows = cls(shape, dtype)
        try:
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(rows._file.fileno(), 0, size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                return None
        return rows

    def append(self, rows: np.ndarray) -> None:
        """Before any is read. A forked process must find nothing left to flush."""
        self._file.write(np.ascontiguousarray(rows, self._dtype).data)
        self._file.flush()

    def read(self, rows: np.ndarray) -> np.ndarray:
        found = np.empty((len(rows), *self._shape[1:]), self._dtype)
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()  # of runs of neighbours
        with self._lock:
            for start, stop in pairwise([*starts, len(rows)]):
                self._file.seek(int(rows[start]) * found[0].nbytes)
                if self._file.readinto(found[start:stop].data) != found[start:stop].nbytes:
                    raise IndexError(f"there are {self._shape[0]} rows, and no {rows[stop - 1]}")
        return found
