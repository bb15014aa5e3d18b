"""Writes that leave either the old file or the whole new one."""

from __future__ import annotations

import glob
import hashlib
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]


def _is_stream(path: Path) -> bool:
    """A device or a pipe, which a rename would destroy."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _partial_prefix(target: Path) -> str:
    """Short enough for any disk, and of this target alone."""
    name = os.fsencode(target.name)
    return f".{name[:50].decode(errors='ignore')}.{hashlib.sha256(name).hexdigest()[:12]}"


def _lock(file: IO[bytes]) -> bool:
    """Until it is closed or its process ends. False if another process has it."""
    with suppress(ImportError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some network disks have no locks
            return not isinstance(error, BlockingIOError)
    return True


@contextmanager
def _partial_file(path: PathLike) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    partial = target.with_name(f"{_partial_prefix(target)}.{os.urandom(4).hex()}.partial")
    try:
        if target.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(0, "it is read-only")
        yield partial, target
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def check_writable(path: PathLike) -> None:
    if not _is_stream(Path(path)):
        with _partial_file(path) as (partial, _):
            partial.write_bytes(b"\0")


def write_atomically(path: PathLike, content: bytes) -> None:
    with _partial_file(path) as (partial, target):
        if _is_stream(Path(path)):
            Path(path).write_bytes(content)
            return
        with partial.open("xb") as file:
            _lock(file)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)


def spare_name(name: str) -> Path:
    """With a number after it, if it is taken."""
    names = (Path(f"{name}{number or ''}") for number in itertools.count())
    return next(each for each in names if not os.path.lexists(each))


def remove_partial_files(path: PathLike) -> None:
    """Those that a process left behind when it was killed while writing `path`."""
    target = Path(os.path.realpath(path))
    for partial in target.parent.glob(f"{glob.escape(_partial_prefix(target))}.*.partial"):
        with suppress(OSError), partial.open("rb") as file:
            if _lock(file):
                partial.unlink()
