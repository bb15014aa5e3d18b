"""MATLAB files, v5 and v7.3: simpleNN's `Z` and `y`, and SVHN's `X` and `y`."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np

from .base import Dataset, Request, check_size, narrow, rows_to_images, sparse_to_rows
from .files import File, parsing

_NAMES = ("Z", "X", "y")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_KIND = "MATLAB file"


def _is_hdf5(head: bytes) -> bool:
    return head.startswith(_HDF5) or head[512:520] == _HDF5


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB ") or _is_hdf5(head)


def _read_v5(source: Any) -> dict[str, Any]:
    import scipy.io

    with parsing(_KIND):
        listed = [
            entry for entry in scipy.io.whosmat(source, appendmat=False) if entry[0] in _NAMES
        ]
    for name, shape, kind in listed:
        if kind in ("cell", "struct", "object", "function", "opaque"):
            raise ValueError(f"its {name} is a {kind}, not a matrix")
        # A double matrix of small integers is stored, and read, as bytes.
        check_size([sum(shape) if kind == "sparse" else math.prod(shape)], 1)
    with parsing(_KIND):
        return dict(
            scipy.io.loadmat(source, appendmat=False, variable_names=[e[0] for e in listed])
        )


def _read_v73(source: Any) -> dict[str, Any]:
    import h5py
    import scipy.sparse

    def member(group: Any, name: str) -> Any:
        with parsing(_KIND):
            item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
            is_data = isinstance(item, h5py.Dataset)
            if item is None or (is_data and (item.external or item.is_virtual)):
                raise ValueError(f"{name} is missing, or points outside the file")
            size = (math.prod(item.shape), item.dtype.itemsize) if is_data else None
        if size is None:
            return item
        check_size(size[:1], size[1])
        with parsing(_KIND):
            return np.asarray(item).T  # MATLAB is column-major

    def variable(group: Any, name: str) -> Any:
        item = member(group, name)
        if isinstance(item, np.ndarray):
            return item
        starts = member(item, "jc")
        values, rows = (
            member(item, key) if "data" in item else starts[:0] for key in ("data", "ir")
        )
        with parsing(_KIND):
            shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
            return scipy.sparse.csc_matrix(
                (values, rows.astype(np.int64), starts.astype(np.int64)), shape
            )

    with parsing(_KIND):
        file = h5py.File(source, "r")
    with file:
        with parsing(_KIND):
            present = [name for name in _NAMES if name in list(file)]
        return {name: variable(file, name) for name in present}


def read(file: File, request: Request) -> Dataset:
    source = str(file.path) if file.is_plain else io.BytesIO(file.read())
    found = (_read_v73 if _is_hdf5(file.head) else _read_v5)(source)
    labels: Any = found.get("y")
    if hasattr(labels, "toarray"):
        labels.check_format(full_check=True)
        check_size(labels.shape, 8)
        labels = labels.toarray()
    if "Z" in found:
        rows = sparse_to_rows(found["Z"], request) if hasattr(found["Z"], "toarray") else found["Z"]
        if rows.ndim != 2 or rows.dtype.kind not in "buif":
            raise ValueError(
                f"its Z must be numbers, one image a row, not {rows.dtype} of {rows.shape}"
            )
        return Dataset(rows_to_images(narrow(rows), request, "chw"), labels)
    images = found.get("X")
    if not isinstance(images, np.ndarray):
        raise ValueError("it has neither simpleNN's Z nor a dense X")
    if images.shape[:3] == (32, 32, 3):  # SVHN; MATLAB drops a last dimension of 1
        images = images.reshape(32, 32, 3, -1).transpose(3, 0, 1, 2)
        if labels is not None and np.isin(labels, range(1, 11)).all():
            labels = labels % 10
    elif images.ndim == 4 and labels is not None and len(images) != labels.size == images.shape[3]:
        images = images.transpose(3, 0, 1, 2)
    return Dataset(images, labels)
