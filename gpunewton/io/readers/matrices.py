"""MNIST's IDX files and smallNORB's binary matrices: a header, then the values.

Images and labels are in separate files, which are paired by name.
"""

from __future__ import annotations

import math
import re
import struct

import numpy as np

from .base import Dataset, Request, check_size
from .files import File, Format, blaming

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_NORB_TYPES = {b"\x55\x4c\x3d\x1e": "u1", b"\x54\x4c\x3d\x1e": "<i4"}


def _is_norb(head: bytes) -> bool:
    return head[:4] in _NORB_TYPES


def _header(file: File) -> tuple[np.dtype, tuple[int, ...], int]:
    """The type, the shape, and where the values start."""
    head = file.head
    with blaming(file.path):
        rank = int.from_bytes(head[4:8], "little") if _is_norb(head) else head[3]
        if not 1 <= rank <= 4:
            raise ValueError(f"it claims {rank} dimensions, so it is corrupt")
        start = 8 + 4 * max(rank, 3) if _is_norb(head) else 4 + 4 * rank
        if len(head) < start:
            raise ValueError("it is truncated inside its header")
    if _is_norb(head):
        return np.dtype(_NORB_TYPES[head[:4]]), struct.unpack_from(f"<{rank}i", head, 8), start
    return np.dtype(_IDX_TYPES[head[2]]), struct.unpack_from(f">{rank}I", head, 4), start


def _values(file: File) -> np.ndarray:
    with blaming(file.path):
        dtype, shape, start = _header(file)
        check_size(shape, dtype.itemsize, in_memory=not file.is_plain)
        size = math.prod(shape) * dtype.itemsize
        if len(content := file.after_header(start, size)) > size:
            raise ValueError(f"it is corrupt: its header promises {size:,} bytes, but more follow")
        return np.ndarray(shape, dtype, content).astype(dtype.newbyteorder("="), copy=False)


def holds_labels(file: File) -> bool:
    """QMNIST's have eight columns, of which the class is the first."""
    rank = len(_header(file)[1])
    return rank == 1 or (rank == 2 and "label" in file.stem)


def holds_images(file: File) -> bool:
    """smallNORB also has a matrix of two dimensions, about poses and lighting."""
    return not holds_labels(file) and len(_header(file)[1]) > (2 if _is_norb(file.head) else 1)


def _pairing(file: File) -> str:
    return re.sub(r"images?|labels?|idx\d(-(ubyte|int))?|\b[cd]at\b|[-_.]", "", file.stem)


def _partner(file: File, neighbours: list[File]) -> File | None:
    """The labels of an images file, or the images of a labels file."""
    wanted = holds_images if holds_labels(file) else holds_labels
    named = (other for other in neighbours if _pairing(other) == _pairing(file))
    return next((each for each in named if each.format is Format.MATRIX and wanted(each)), None)


def read(file: File, neighbours: list[File], request: Request) -> Dataset:
    """From either file of a pair."""
    other = _partner(file, neighbours)
    images, labels = (other, file) if holds_labels(file) else (file, other)
    if images is None:
        raise ValueError("it holds labels, and no file of images with a matching name is beside it")
    pixels = _values(images)
    if _is_norb(images.head) and pixels.ndim == 4:
        pixels = pixels.transpose(0, 2, 3, 1)  # the two cameras are the channels
    classes = _values(labels) if labels and request.labels else None
    if classes is not None and classes.ndim == 2:
        if classes.shape[1] not in (1, 8):
            raise ValueError(f"its labels have {classes.shape[1]} columns, not 1 or QMNIST's 8")
        classes = classes[:, 0]
    return Dataset(pixels, classes, sources=(other.path,) if other else ())
