"""A bounded folder of arrays that only the user can read, and that any process may use at any time.

An entry is one file: an array's bytes, and a checksum of them and of its key. So there are no locks
and no renames. What is half written or damaged fails the checksum, and counts as absent. No fault
of the disk is an error either, since whatever is stored can be computed again.
"""

from __future__ import annotations

import os
import re
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

_KEY = re.compile(r"[0-9a-f]{64}")  # files of other names are not ours, and are left alone
_CHECKSUM_BYTES = 4
_LEAST_BYTES = 2**12  # that a file takes on a disk
_MOST_ENTRIES = 2**17  # so that there are never too many to list
# A set that filled the whole store would push its own entries out just before it needs them.
_SHARE_OF_BOUND = 1 / 2
_SHARE_OF_FREE_DISK = 1 / 4


def _is_ours(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or status.st_uid == os.getuid()


def _made_private(folder: Path) -> bool:
    """False for another user's folder, and on a disk that knows no permissions."""
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_ours(folder.stat()):
            return False
        if not hasattr(os, "getuid"):
            return True
        if folder.stat().st_mode & 0o077:
            folder.chmod(0o700)
        return not folder.stat().st_mode & 0o077
    except OSError:
        return False


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0), 0o600)


def _checksum(key: str, values: np.ndarray) -> bytes:
    return zlib.crc32(values.data, zlib.crc32(key.encode())).to_bytes(_CHECKSUM_BYTES)


class PrivateStore:
    """For one pass over `count` arrays of `size` bytes, whose keys are SHA-256 digests in hex.

    To stay within `bound` bytes, it removes the entries that were used longest ago.
    """

    def __init__(self, folder: Path, bound: int, count: int, size: int) -> None:
        self._folder = folder
        self._bound = bound
        self._is_usable = _made_private(folder)
        self._least_charge = max(_LEAST_BYTES, bound // _MOST_ENTRIES)
        self._charge = max(size + _CHECKSUM_BYTES, self._least_charge)
        # How many more entries this pass may read or write before it stops writing.
        self._allowance = min(count, int(_SHARE_OF_BOUND * bound) // self._charge)
        self._has_made_room = False

    def read(self, key: str, out: np.ndarray) -> bool:
        """If it returns False, `out` may hold anything."""
        if not self._is_usable:
            return False
        path = self._folder / key
        try:
            with open(path, "rb", opener=_open_privately) as file:
                is_ours = _is_ours(os.fstat(file.fileno()))
                file.readinto(out.data)
                ending = file.read(_CHECKSUM_BYTES + 1)
        except OSError:
            return False
        if not is_ours or ending != _checksum(key, out):
            return False
        with suppress(OSError):
            os.utime(path)
        self._allowance -= 1
        return True

    def write(self, key: str, values: np.ndarray) -> None:
        if self._is_usable and self._allowance > 0 and not self._has_made_room:
            self._make_room()
        if not self._is_usable or self._allowance <= 0:
            return
        self._allowance -= 1
        path = self._folder / key
        try:
            path.unlink(missing_ok=True)
            with open(path, "xb", opener=_open_privately) as file:
                file.write(values.data)
                file.write(_checksum(key, values))
        except FileExistsError:
            pass  # another process is writing the same
        except OSError:
            self._allowance = 0
            with suppress(OSError):
                path.unlink()

    def close(self) -> None:
        """Other processes may have written meanwhile, or under a larger bound."""
        if self._is_usable:
            self._trim(self._bound)

    def _make_room(self) -> None:
        self._has_made_room = True
        try:
            free = shutil.disk_usage(self._folder).free
        except OSError:
            free = 0
        self._allowance = min(self._allowance, int(_SHARE_OF_FREE_DISK * free) // self._charge)
        self._trim(self._bound - self._allowance * self._charge)

    def _trim(self, most_bytes: int) -> None:
        entries = []
        with suppress(OSError), os.scandir(self._folder) as listing:
            for entry in listing:
                if _KEY.fullmatch(entry.name):
                    with suppress(OSError):
                        status = entry.stat(follow_symlinks=False)
                        entries.append((status.st_mtime_ns, status.st_size, entry.name))
        kept_bytes = 0
        for _, size, name in sorted(entries, reverse=True):
            kept_bytes += max(size, self._least_charge)
            if kept_bytes > most_bytes:
                with suppress(OSError):
                    (self._folder / name).unlink()
