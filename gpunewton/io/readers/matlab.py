"""MATLAB files up to v7. Later ones are HDF5."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from . import named_arrays
from .base import Dataset, Request, check_size
from .files import File, parsing
from .isolation import allow_reading, isolated
from .named_arrays import Entry

_KIND = "MATLAB file"


def _variable(source: Any, name: str, shape: tuple[int, ...], kind: str) -> Any:
    import scipy.io

    # A double matrix of small integers is stored, and read, as bytes.
    size = sum(shape) if kind == "sparse" else math.prod(shape)
    check_size([size], 1)
    stored = os.path.getsize(source) if isinstance(source, str) else source.getbuffer().nbytes  # noqa: PTH202
    allow_reading(8 * size + 100 * stored)
    with parsing(_KIND):
        value = scipy.io.loadmat(source, appendmat=False, variable_names=[name])[name]
        if kind == "cell":  # of names
            return np.array([str(np.ravel(item)[0]) for item in value.ravel()])
        return np.char.strip(value) if kind == "char" else value


def _fields(name: str, value: Any) -> Iterator[Entry]:
    if getattr(value, "dtype", np.dtype("u1")).names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif hasattr(value, "shape"):
        yield Entry(name, value.shape, lambda: value)


def _read(source: Any, request: Request) -> Dataset:
    import scipy.io
    import scipy.sparse

    allow_reading(0)
    with parsing(_KIND):
        listed = scipy.io.whosmat(source, appendmat=False)
    entries: list[Entry] = []
    for name, shape, kind in listed:
        load = partial(_variable, source, name, shape, kind)
        if kind == "struct":
            entries += _fields(name, load())
        elif kind not in ("object", "function", "opaque"):
            entries.append(Entry(name, shape, load))
    return named_arrays.read(entries, request, from_matlab=True)


def read(file: File, request: Request) -> Dataset:
    return isolated(_KIND, _read, file.seekable(), request)
