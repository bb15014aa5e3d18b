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
from pathlib import Path
from typing import Any

from ...support import machine
from ...support.checks import format_bytes
from ...support.threads import lazy
from . import splits

_PIECE = 2**24
_HEAD = 4096
_CODECS = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_STRAYS = ("thumbs.db", "desktop.ini", "__macosx", "@eadir")
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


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
    except _DAMAGE as error:
        raise DataError(f"{path}: it is truncated or corrupt ({error})") from None
    except OSError as error:
        if error.errno is None and not str(error).startswith("cannot read "):
            raise DataError(f"{path}: it is truncated or corrupt ({error})") from None
        if error.errno is None:
            raise
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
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


def read_up_to(stream: Any, limit: int) -> bytearray:
    """In pieces, so that memory is taken only for what is really there."""
    content = bytearray()
    while len(content) < limit and (piece := stream.read(min(_PIECE, limit - len(content)))):
        content += piece
    return content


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

    def raw(self) -> Any:
        if self.source is None:
            return self.path.open("rb")
        return self.source() if callable(self.source) else io.BytesIO(self.source)

    @lazy
    def _codec(self) -> Any:
        with blaming(self.path), self.raw() as raw:
            magic = raw.read(6)
        return next((codec for mark, codec in _CODECS.items() if magic.startswith(mark)), None)

    @property
    def is_plain(self) -> bool:
        """Whether it can be memory-mapped."""
        return self.source is None and self._codec is None

    @contextmanager
    def open(self) -> Iterator[Any]:
        with blaming(self.path), self.raw() as raw:
            yield self._codec.open(raw) if self._codec else raw

    @lazy
    def head(self) -> bytes:
        with self.open() as stream:
            return bytes(read_up_to(stream, _HEAD))

    def read(self) -> bytearray:
        with self.open() as stream:
            content = read_up_to(stream, machine.host_memory() // 4 + 1)
            check_unpacked(len(content))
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
        files, folders, here = [], [], self.path.resolve()
        with blaming(self.path), os.scandir(self.path) as listing:
            for entry in sorted(listing, key=lambda entry: entry.name):
                path = self.path / entry.name
                if is_stray(entry.name):
                    continue
                if entry.is_dir():
                    if not entry.is_symlink() or not self._lies_under(path.resolve(), here):
                        folders.append(Folder(path, self))
                elif entry.is_file() or not path.exists():  # a dead link is to be reported
                    files.append(File(path))
        return files, folders

    def _lies_under(self, target: Path, here: Path) -> bool:
        """A link back up the tree would never end."""
        if here.is_relative_to(target):
            return True
        return bool(self.parent and self.parent._lies_under(target, self.parent.path.resolve()))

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
