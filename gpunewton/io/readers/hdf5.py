"""HDF5 files, and so MATLAB's from v7.3 on."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from . import named_arrays
from .base import Dataset, Request, check_size
from .files import File, Refusal, parsing
from .isolation import allow_reading, isolated
from .named_arrays import Entry

_KIND = "HDF5 file"
_MAX_DEPTH, _MAX_ENTRIES = 4, 10_000


def _member(group: Any, name: str) -> Any:
    """None for one that points outside the file, or elsewhere in it."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return None
    item = group[name]
    return None if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual) else item


def _values(item: Any, column_major: bool = False) -> np.ndarray:
    with parsing(_KIND):
        if item is None:
            raise Refusal("an array in it points outside the file")
        # A chunk is unpacked whole, even one far larger than its array.
        count = max(math.prod(item.shape), math.prod(item.chunks or ()))
        check_size([count], item.dtype.itemsize)
        allow_reading(count * item.dtype.itemsize)
        values = np.asarray(item)
        if values.dtype.kind == "O":
            values = np.array(item.asstr(errors="replace")[()], str)
        return values.T if column_major else values.view(values.dtype.str)


def _sparse(group: Any) -> Any:
    import scipy.sparse

    with parsing(_KIND):
        starts = _values(_member(group, "jc")).astype(np.int64)
        values, rows = (
            _values(_member(group, key)) if "data" in group else starts[:0]
            for key in ("data", "ir")
        )
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        return scipy.sparse.csc_matrix((values, rows.astype(np.int64), starts), shape)


def _entries(group: Any, prefix: str, from_matlab: bool) -> Iterator[Entry]:
    for key in list(group):
        item, name = _member(group, key), prefix + key
        if key.startswith("#"):  # MATLAB's own
            continue
        if item is None:
            yield Entry(name, (0, 0), partial(_values, None))
        elif "MATLAB_sparse" in item.attrs:
            yield Entry(name, (int(item.attrs["MATLAB_sparse"]), 0), partial(_sparse, item))
        elif hasattr(item, "shape"):
            turned = from_matlab or name == "Z" or "MATLAB_class" in item.attrs
            shape = tuple(item.shape or ())
            yield Entry(name, shape[::-1] if turned else shape, partial(_values, item, turned))
        elif hasattr(item, "keys") and prefix.count("/") < _MAX_DEPTH:
            yield from _entries(item, f"{name}/", from_matlab)


def _read(source: Any, from_matlab: bool, request: Request) -> Dataset:
    import h5py
    import scipy.sparse  # noqa: F401  (before the clock starts)

    allow_reading(0)
    with parsing(_KIND):
        file, entries = h5py.File(source, "r"), []
        for entry in _entries(file, "", from_matlab):
            entries.append(entry)
            if len(entries) > _MAX_ENTRIES:
                raise Refusal(f"it has over {_MAX_ENTRIES:,} arrays; stack the images in one, as X")
    with file:
        return named_arrays.read(entries, request, from_matlab=from_matlab)


def read(file: File, request: Request) -> Dataset:
    return isolated(_KIND, _read, file.seekable(), file.head.startswith(b"MATLAB "), request)
