"""NumPy's .npz and .npy, alone or several to a data set. Pickled arrays in them are refused."""

from __future__ import annotations

import io
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import archives, named_arrays
from .base import Dataset, Request, check_size
from .files import File, blaming, parsing
from .named_arrays import Entry

_KIND = "NumPy file"


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def is_npz(file: File) -> bool:
    if not archives.is_zip(file.head):
        return False
    with blaming(file.path):
        names = [name for name, _, _ in archives.zip_members(file)]
    return bool(names) and all(name.endswith(".npy") for name in names)


def _header(stream: Any) -> tuple[tuple[int, ...], np.dtype]:
    layout = np.lib.format
    with parsing(_KIND):
        first_version = layout.read_magic(stream) == (1, 0)
        read = layout.read_array_header_1_0 if first_version else layout.read_array_header_2_0
        shape, _, dtype = read(stream)
    return shape, dtype


def _load(file: File, opener: Callable[[], Any] | None, available: int) -> np.ndarray:
    with blaming(file.path):
        shape, dtype = _header(opener() if opener else io.BytesIO(file.head))
        if dtype.hasobject:
            raise ValueError(
                "it holds pickled Python objects, which could run code; "
                "save numbers or strings instead"
            )
        mapped = opener is None and file.is_plain
        # The images may lie along the last axis, so the limit on each is checked later.
        check_size([math.prod(shape)], max(dtype.itemsize, 1), in_memory=not mapped)
        source: Any = opener() if opener else file.seekable()
        if opener is None:
            available = file.path.stat().st_size if mapped else source.getbuffer().nbytes
        if math.prod(shape) * max(dtype.itemsize, 1) > available:
            raise ValueError(
                f"it is truncated or corrupt: it claims a shape of {shape} in {available} bytes"
            )
        with parsing(_KIND):
            if mapped:
                return np.load(source, "r", allow_pickle=False)
            return np.lib.format.read_array(source, allow_pickle=False)


def entries(file: File) -> list[Entry]:
    """An array with no name of its own takes its file's."""
    stem = file.path.name.partition(".np")[0]
    with blaming(file.path):
        if is_npy(file.head):
            shape = _header(io.BytesIO(file.head))[0]
            return [Entry(stem, shape, partial(_load, file, None, 0), file.path)]
        members = list(archives.zip_members(file))
        return [
            Entry(
                stem if name == "arr_0.npy" and len(members) == 1 else name[:-4],
                _header(opener())[0],
                partial(_load, file, opener, size),
                file.path,
            )
            for name, size, opener in members
        ]


def is_one_array(file: File) -> bool:
    return is_npy(file.head) or (
        file.stem.endswith(".npz") and is_npz(file) and len(entries(file)) == 1
    )


def read_set(files: list[File], request: Request) -> Dataset:
    return named_arrays.read([entry for file in files for entry in entries(file)], request)


def read(file: File, neighbours: list[File], request: Request) -> Dataset:
    """One array of images takes the labels that lie beside it under a matching name."""
    found = entries(file)
    if len(found) == 1 and request.labels:
        for other in neighbours:
            named = Entry(other.path.name.partition(".np")[0], (), list)
            matches = named_arrays.family(named) == named_arrays.family(found[0])
            if (
                matches
                and other.stem.endswith((".npy", ".npz"))
                and named_arrays.names_labels(named)
            ):
                found += entries(other) if other.path != file.path else []
    return named_arrays.read(found, request)
