"""Files on disk or in an archive, with gzip, bzip2 and xz undone."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ... import machine
from ...checks import format_bytes

_PIECE = 2**24
_HEAD = 4096


class DataError(ValueError):
    """Its message already names the file."""


@contextmanager
def blaming(path: object) -> Iterator[None]:
    """Turns whatever a reader or its library raises into one error that names the file."""
    try:
        yield
    except DataError:
        raise
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError) as error:
        raise DataError(f"{path}: it is truncated or corrupt ({error})") from None
    except OSError as error:
        if error.errno is None:
            raise DataError(f"{path}: it is truncated or corrupt ({error})") from None
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise DataError(f"{path}: {error}") from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Around another library's parser, which may raise anything at a damaged file."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"it is a truncated or corrupt {kind} ({error})") from None


def read_up_to(stream: Any, limit: int) -> bytearray:
    """In pieces, so that memory is taken only for what is really there."""
    content = bytearray()
    while len(content) < limit and (piece := stream.read(min(_PIECE, limit - len(content)))):
        content += piece
    return content


def _too_large() -> ValueError:
    limit = format_bytes(machine.host_memory() / 4)
    return ValueError(
        f"it unpacks to over {limit}, the limit of a quarter of this machine's memory"
    )


@dataclass(frozen=True)
class File:
    path: Path
    content: bytes | None = None  # of a member of an archive

    def _raw(self) -> Any:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    @cached_property
    def _codec(self) -> Any:
        with self._raw() as raw:
            magic = raw.read(6)
        codecs = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
        return next((codec for mark, codec in codecs.items() if magic.startswith(mark)), None)

    @property
    def is_plain(self) -> bool:
        """Whether it can be memory-mapped."""
        return self.content is None and self._codec is None

    @contextmanager
    def open(self) -> Iterator[Any]:
        with blaming(self.path), self._raw() as raw:
            yield self._codec.open(raw) if self._codec else raw

    @cached_property
    def head(self) -> bytes:
        with self.open() as stream:
            return bytes(read_up_to(stream, _HEAD))

    def read(self) -> bytearray:
        with self.open() as stream:
            content = read_up_to(stream, machine.host_memory() // 4)
            if stream.read(1):
                raise _too_large()
            return content

    @property
    def stem(self) -> str:
        """The name, whether or not the file is compressed."""
        return re.sub(r"\.(gz|bz2|xz)$", "", self.path.name.lower())

    @property
    def split(self) -> str | None:
        if re.search(r"(?<![a-z])(test(ing)?|t10k)(?![a-z])|\.t(\.|$)", self.stem):
            return "test"
        return (
            "train"
            if re.search(r"(?<![a-z])(train(ing)?|data_batch)(?![a-z])", self.stem)
            else None
        )


def is_stray(name: str) -> bool:
    return name.startswith(".") or name.lower() in (
        "thumbs.db",
        "desktop.ini",
        "__macosx",
        "@eadir",
    )


def files_in(folder: Path) -> list[File]:
    return [
        File(path)
        for path in sorted(folder.iterdir())
        if path.is_file() and not is_stray(path.name)
    ]


def members_of(archive: File) -> list[File]:
    """A tar archive's files, read into memory. Nothing is extracted."""
    members, room = [], machine.host_memory() // 4
    with archive.open() as stream, tarfile.open(fileobj=stream, mode="r|") as tar:
        for member in tar:
            if member.isfile() and not is_stray(Path(member.name).name):
                room -= member.size
                if room < 0:
                    raise _too_large()
                content = bytes(read_up_to(tar.extractfile(member), member.size))
                members.append(File(archive.path / member.name.lstrip("/"), content))
    return sorted(members, key=lambda member: member.path)
