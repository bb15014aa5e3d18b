"""NumPy's .npz and .npy, alone or several to a data set. Pickled arrays in them are refused."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from . import archives, named_arrays
from .base import Dataset, Request, check_size
from .files import File, Format, blaming, parsing
from .named_arrays import Entry


def is_npz(file: File) -> bool:
    if file.format is not Format.ZIP:
        return False
    with blaming(file.path):
        names = [name for name, _, _ in archives.zip_members(file)]
    return bool(names) and all(name.endswith(".npy") for name in names)


def _load(
    file: File, start: int, shape: tuple[int, ...], turned: bool, dtype: np.dtype
) -> np.ndarray:
    with blaming(file.path):
        if dtype.hasobject:
            raise ValueError(
                "it holds pickled Python objects, which could run code; "
                "save numbers or strings instead"
            )
        # The images may lie along the last axis, so the limit on each is checked later.
        check_size([math.prod(shape)], dtype.itemsize, in_memory=not file.is_plain)
        size = math.prod(shape) * dtype.itemsize
        values = file.after_header(start, size)[:size].view(dtype)
        return values.reshape(shape, order="F" if turned else "C")


def _entry(name: str, file: File) -> Entry:
    layout = np.lib.format
    with file.open() as stream, parsing("NumPy file"):
        is_first_version = layout.read_magic(stream) == (1, 0)
        read = layout.read_array_header_1_0 if is_first_version else layout.read_array_header_2_0
        header = read(stream)
        return Entry(name, header[0], partial(_load, file, stream.tell(), *header))


def _stem(file: File) -> str:
    return file.path.name.partition(".np")[0]


def _entries(file: File) -> list[Entry]:
    """An array with no name of its own takes its file's."""
    if file.format is Format.NPY:
        return [_entry(_stem(file), file)]
    with blaming(file.path):
        members = {name[:-4]: File(file.path, own) for name, _, own in archives.zip_members(file)}
    if list(members) == ["arr_0"]:
        return [_entry(_stem(file), members["arr_0"])]
    return [_entry(name, member) for name, member in members.items()]


def is_one_array(file: File) -> bool:
    is_archive = file.stem.endswith(".npz") and is_npz(file)
    return file.format is Format.NPY or (is_archive and len(_entries(file)) == 1)


def read_set(files: list[File], request: Request) -> Dataset:
    found = named_arrays.read([entry for file in files for entry in _entries(file)], request)
    return replace(found, sources=tuple(file.path for file in files))


def read(file: File, neighbours: list[File], request: Request) -> Dataset:
    """One array of images takes the labels that lie beside it under a matching name."""
    entries = _entries(file)
    if len(entries) != 1 or not request.labels:
        return named_arrays.read(entries, request)
    labels = [
        other
        for other in neighbours
        if other.stem.endswith((".npy", ".npz")) and other.path != file.path
        if named_arrays.are_labels_of(_stem(other), entries[0].name)
    ]
    return read_set([file, *labels], request)
