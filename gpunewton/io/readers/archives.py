"""Zip and tar archives, as folders. Nothing is extracted, and no member names a path on disk."""

from __future__ import annotations

import io
import posixpath
import shutil
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from .files import File, Folder, Format, Refusal, check_unpacked, is_stray, parsing

_BYTES_A_MEMBER = 1024  # of our own records, which count towards the limit
_MAX_DEPTH = 100


def _open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    if member.flag_bits & 1:
        raise Refusal("it is encrypted; unpack the archive, and give the folder")
    with parsing("zip archive"):
        return archive.open(member)


def zip_members(file: File) -> Iterator[tuple[str, int, Any]]:
    """Each one's name, size, and what opens it."""
    with parsing("zip archive"):
        archive = zipfile.ZipFile(file.seekable())
    for member in archive.infolist():
        if not member.filename.endswith("/"):
            name = member.filename.replace("\\", "/")
            if not member.flag_bits & 0x800:  # many tools write UTF-8 without saying so
                with suppress(UnicodeError):
                    name = name.encode("cp437").decode()
            yield name, member.file_size, partial(_open_member, archive, member)


def _tar_members(file: File) -> Iterator[tuple[str, int, Any]]:
    """A compressed one can be read only from start to end, so the members are kept in memory."""
    contents: dict[str, bytes] = {}
    links, total = {}, 0
    with (
        file.open() as stream,
        parsing("tar archive"),
        tarfile.open(fileobj=stream, mode="r|") as tar,
    ):
        for member in tar:
            check_unpacked(total := total + max(member.size, 0) + _BYTES_A_MEMBER)
            name = posixpath.normpath(member.name)
            if member.isfile() and (opened := tar.extractfile(member)):
                content = io.BytesIO()
                shutil.copyfileobj(opened, content)  # one read would hold it several times over
                contents[name] = content.getvalue()
            elif member.islnk() or member.issym():
                base = posixpath.dirname(name) if member.issym() else ""
                links[name] = posixpath.normpath(posixpath.join(base, member.linkname))
        # tarfile takes a damaged or missing header for the end, which is really two blocks of
        # zeros.
        rest = tar.fileobj.read(tarfile.BLOCKSIZE)
        if not rest or any(rest):
            raise ValueError("it does not end as one should")
        while stream.read(2**20):  # to a compressed file's checksum
            check_unpacked(total := total + 2**20)
    for name, target in links.items():
        if target not in contents:
            raise Refusal(f"its {name} is a link to {target}, which is no file in it")
        contents[name] = contents[target]
    return ((name, 0, content) for name, content in contents.items())


def as_folder(file: File) -> Folder:
    root, total = Folder(file.path), 0
    root._entries = [], []
    folders = {(): root}
    members = zip_members(file) if file.format is Format.ZIP else _tar_members(file)
    for name, size, source in sorted(members, key=lambda member: member[0].split("/")):
        check_unpacked(total := total + size + _BYTES_A_MEMBER)
        parts: Any = tuple(part for part in name.split("/") if part not in ("", ".", ".."))
        if len(parts) > _MAX_DEPTH:
            raise Refusal(f"its folders are nested more than {_MAX_DEPTH} deep")
        if not parts or any(map(is_stray, parts)):
            continue
        for depth in range(1, len(parts)):
            if parts[:depth] not in folders:
                parent = folders[parts[: depth - 1]]
                folder = folders[parts[:depth]] = Folder(parent.path / parts[depth - 1], parent)
                folder._entries = [], []
                parent.folders.append(folder)
        folders[parts[:-1]].files.append(File(folders[parts[:-1]].path / parts[-1], source))
    return root
