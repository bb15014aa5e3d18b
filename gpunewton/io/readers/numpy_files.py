"""NumPy's .npz and .npy. Pickled arrays in them are refused."""

from __future__ import annotations

import io
import math
import zipfile
from typing import Any

import numpy as np

from .base import Dataset, Request, check_size
from .files import File, parsing

_PAIRS = {
    "train": [("x_train", "y_train"), ("train_images", "train_labels")],
    "test": [("x_test", "y_test"), ("test_images", "test_labels")],
    "either": [("x", "y"), ("images", "labels")],
}


def _check_header(stream: Any, available: int, *, in_memory: bool) -> None:
    layout = np.lib.format
    with parsing("NumPy file"):
        first_version = layout.read_magic(stream) == (1, 0)
        read_header = (
            layout.read_array_header_1_0 if first_version else layout.read_array_header_2_0
        )
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which could run code; save numbers or strings instead"
        )
    check_size(shape, dtype.itemsize, in_memory=in_memory)
    if math.prod(shape) * dtype.itemsize > available:
        raise ValueError(
            f"it is truncated or corrupt: it claims a shape of {shape} in {available} bytes"
        )


def _source(file: File) -> Any:
    return file.path if file.is_plain else io.BytesIO(file.read())


def _channels_last(images: np.ndarray, request: Request) -> np.ndarray:
    turn = images.ndim == 4 and request.channel_order == "chw"
    return images.transpose(0, 2, 3, 1) if turn else images


def read_npy(file: File, request: Request) -> Dataset:
    source = _source(file)
    size = file.path.stat().st_size if file.is_plain else source.getbuffer().nbytes
    _check_header(io.BytesIO(file.head), size, in_memory=not file.is_plain)
    with parsing("NumPy file"):
        images = np.load(source, "r" if file.is_plain else None, allow_pickle=False)
    return Dataset(_channels_last(images, request))


def read_npz(file: File, request: Request) -> Dataset:
    source = _source(file)
    with parsing("zip archive"):
        archive = zipfile.ZipFile(source)
    with archive:
        members = {
            m.filename[:-4].lower(): m for m in archive.infolist() if m.filename.endswith(".npy")
        }
        if not members:
            raise ValueError(
                "it is a zip archive with no NumPy arrays; unpack it, and give the folder"
            )

        def array(key: str) -> np.ndarray:
            with parsing("zip archive"):
                stream = archive.open(members[key])
            _check_header(stream, members[key].file_size, in_memory=True)
            with parsing("NumPy file"):
                return np.lib.format.read_array(archive.open(members[key]), allow_pickle=False)

        for split in (request.split, "either", "train", "test"):
            for images, labels in _PAIRS[split]:
                if images in members:
                    return Dataset(
                        _channels_last(array(images), request),
                        array(labels) if labels in members and request.labels else None,
                    )
    raise ValueError(
        f"it has the arrays {', '.join(members)}, but needs X and y, or x_train and y_train"
    )
