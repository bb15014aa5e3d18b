"""Files and folders, on disk or in an archive, with gzip, bzip2 and xz undone."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...support import machine
from ...support.checks import format_bytes
from ...support.threads import lazy
from ..text import decode
from . import splits

_PIECE = 2**18
_HEAD = 4096
_CODECS = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_STRAYS = ("thumbs.db", "desktop.ini", "__macosx", "@eadir")
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


class Format(Enum):
    """The patterns of the first bytes of those that have a mark. The first that fits counts."""

    MATRIX = rb"\0\0[\x08\x09\x0b-\x0e][^\0]|[\x54\x55]\x4c\x3d\x1e"  # IDX, or smallNORB's
    NPY = rb"\x93NUMPY"
    ZIP = rb"PK\x03\x04|PK\x05\x06"
    TAR = rb".{257}ustar"
    HDF5 = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"
    MATLAB = rb"MATLAB "
    PARQUET = rb"PAR1"
    PICKLE = rb"\x80[\x02-\x05]|\}q[\x00\x01]\(|\(dp[01]\n"


class DataError(ValueError):
    """Its message already names the file."""


class Refusal(ValueError):
    """Our own verdict on a file, where another library's errors would mean damage."""


@contextmanager
def blaming(path: object) -> Iterator[None]:
    """Turns whatever a reader or its library raises into one error that names the file."""
    try:
        yield
    except DataError:
        raise
    except (OSError, *_DAMAGE) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise type(error)(f"cannot read {path}: {error.strerror}") from None
        if str(error).startswith("cannot read "):
            raise
        raise DataError(f"{path}: it is truncated or corrupt ({error})") from None
    except ValueError as error:
        raise DataError(f"{path}: {error}") from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Around another library's parser, which may raise anything at a damaged file."""
    try:
        yield
    except (Refusal, DataError):
        raise
    except Exception as error:
        raise Refusal(f"it is a truncated or corrupt {kind} ({error})") from None


@contextmanager
def needing(package: str, what: str) -> Iterator[None]:
    """Around the import of a package that may be missing."""
    try:
        yield
    except ImportError:
        raise Refusal(f"reading {what} needs a package: pip install {package}") from None


def check_unpacked(size: int) -> None:
    if size > (limit := machine.host_memory() // 4):
        raise Refusal(
            f"it unpacks to over {format_bytes(limit)}, "
            "the limit of a quarter of this machine's memory"
        )


def is_stray(name: str) -> bool:
    return name.startswith(".") or name.lower() in _STRAYS


@dataclass(frozen=True, eq=False)
class File:
    path: Path
    source: bytes | Callable[[], Any] | None = None  # in an archive: its content, or what opens it

    @contextmanager
    def raw(self) -> Iterator[Any]:
        opener = partial(io.BytesIO, self.source) if isinstance(self.source, bytes) else self.source
        with blaming(self.path), opener() if opener else self.path.open("rb") as stream:
            yield stream

    @lazy
    def magic(self) -> bytes:
        """The first bytes as they are stored, and few enough to keep for a million photos."""
        with self.raw() as stream:
            return stream.read(32)

    @property
    def _codec(self) -> Any:
        return next((own for mark, own in _CODECS.items() if self.magic.startswith(mark)), None)

    @property
    def is_dead_link(self) -> bool:
        return self.source is None and not self.path.exists()

    @property
    def is_plain(self) -> bool:
        """Whether it can be memory-mapped."""
        return self.source is None and self._codec is None

    @contextmanager
    def open(self) -> Iterator[Any]:
        with self.raw() as raw:
            yield self._codec.open(raw) if self._codec else raw

    @lazy
    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(_HEAD)

    @lazy
    def format(self) -> Format | None:
        return next((each for each in Format if re.match(each.value, self.head, re.S)), None)

    def read(self) -> bytearray:
        """In pieces, so that memory is taken only for what is really there."""
        content = bytearray()
        with self.open() as stream:
            while piece := stream.read(_PIECE):
                content += piece
                check_unpacked(len(content))
        return content

    def text(self) -> str:
        return decode(bytes(self.read()))

    def after_header(self, start: int, size: int) -> np.ndarray:
        """The `size` bytes that a header promises, mapped if they can be, and some of any more."""
        with self.open() as stream:
            if self.is_plain:
                content: np.ndarray = np.memmap(self.path, np.uint8, "r")[start:]
            else:
                content, end = np.empty(start + size + 1, np.uint8), 0  # untouched pages are free
                while count := stream.readinto(content[end : end + _PIECE]):
                    end += count
                content = content[start:end]
            if len(content) < size:
                raise ValueError(
                    f"it is truncated: its header promises {size:,} bytes, "
                    f"but only {len(content):,} follow"
                )
        return content

    def seekable(self) -> str | io.BytesIO:
        """What a library that moves about in the file can open."""
        return str(self.path) if self.is_plain else io.BytesIO(self.read())

    @property
    def stem(self) -> str:
        """The name, whether or not the file is compressed."""
        return re.sub(r"\.(gz|bz2|xz)$", "", self.path.name.lower())

    @property
    def split(self) -> str | None:
        if re.search(r"\.t(\.|$)", self.stem):  # LIBSVM's and simpleNN's habit
            return "test"
        return "train" if "data_batch" in self.stem else splits.named_by(self.path.name)


class Folder:
    """Its entries are in order of name. Hidden files and the like are passed over."""

    def __init__(self, path: Path, parent: Folder | None = None) -> None:
        self.path, self.parent = path, parent
        self.name, self.split = path.name, splits.named_by(path.name)

    @lazy
    def _entries(self) -> tuple[list[File], list[Folder]]:
        files, folders = [], []
        with blaming(self.path), os.scandir(self.path) as listing:
            for entry in sorted(listing, key=lambda entry: entry.name):
                path = self.path / entry.name
                if is_stray(entry.name):
                    continue
                if entry.is_dir():
                    if not entry.is_symlink() or not self._lies_under(path.resolve()):
                        folders.append(Folder(path, self))
                elif entry.is_file() or not path.exists():  # a dead link is to be reported
                    files.append(File(path))
        return files, folders

    def _lies_under(self, target: Path) -> bool:
        """A link back up the tree would never end."""
        is_under = self.path.resolve().is_relative_to(target)
        return is_under or (self.parent is not None and self.parent._lies_under(target))

    @property
    def files(self) -> list[File]:
        return self._entries[0]

    @property
    def folders(self) -> list[Folder]:
        return self._entries[1]

    def walk(self) -> Iterator[File]:
        yield from self.files
        for folder in self.folders:
            yield from folder.walk()


def beside(file: File) -> list[File]:
    """The files in the folder of one that was named, if they can be listed."""
    try:
        found = Folder(file.path.parent).files if file.source is None else []
    except OSError:
        return []
    return [other for other in found if os.access(other.path, os.R_OK)]
