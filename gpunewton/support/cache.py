"""The folder where compiled kernels and timed choices are kept."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path


def _usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            status = folder.stat()
    except OSError:
        return False
    if not hasattr(os, "getuid"):
        return True
    # Code is loaded from here, so it must be ours alone, on a disk that lets code run.
    private = status.st_uid == os.getuid() and not status.st_mode & 0o002
    return private and not os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0)


@cache
def _cache_folder(chosen: str | None) -> Path:
    import platformdirs

    for folder in (
        chosen or platformdirs.user_cache_dir("gpunewton"),
        Path(tempfile.gettempdir(), f"gpunewton-{os.getuid() if hasattr(os, 'getuid') else 0}"),
    ):
        if _usable(Path(folder)):
            return Path(folder).resolve()
    temporary = tempfile.mkdtemp(prefix="gpunewton-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)


def cache_folder() -> Path:
    return _cache_folder(os.environ.get("GPUNEWTON_CACHE"))
