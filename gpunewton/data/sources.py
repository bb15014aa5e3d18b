"""Sets of images that are not in memory as one array, and are taken a few at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, at_home, namespace, on_device, spans, to_host

_CHUNK_VALUES = 2**18


class ImageSource(ABC):
    """As much of an array (images, height, width, channels) as training and prediction need."""

    shape: tuple[int, ...]
    dtype: np.dtype
    ndim = 4

    @abstractmethod
    def __getitem__(self, rows: slice | np.ndarray) -> Array: ...

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Subset(ImageSource):
    """Some of an array's images, which are not copied."""

    def __init__(self, images: Array, rows: np.ndarray) -> None:
        self.whole: Array = images.whole if isinstance(images, Subset) else images
        self.rows: np.ndarray = images.rows[rows] if isinstance(images, Subset) else rows
        self.shape = (len(rows), *images.shape[1:])
        self.dtype = images.dtype

    def __getitem__(self, rows: slice | np.ndarray) -> Array:
        with at_home(self.whole):
            return self.whole[namespace(self.whole).asarray(self.rows[rows])]


class KnownWhite(NamedTuple):
    """Images whose source says which value is white, so that it need not be guessed."""

    images: Array
    white: float
    black: float = 0.0


def on_host(images: Array) -> Array:
    """A source stays as it is."""
    return to_host(images) if on_device(images) else images


def host_chunks(images: Array) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(1, _CHUNK_VALUES // math.prod(images.shape[1:]))
    for span in spans(len(images), step):
        yield span, to_host(images[span])
