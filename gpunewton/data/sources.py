"""Sets of images that are not in memory as one array, and are taken a few at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, at_home, namespace, on_device, spans, to_host
from .pixel_range import Levels

_CHUNK_VALUES = 2**18


class Randomness(IntEnum):
    """Of a source's transforms."""

    NONE = 0
    SEEDED = 1  # another process would get the same draws
    OWN = 2  # from a generator that cannot be seeded


class Redrawn(NamedTuple):
    """A batch of an epoch."""

    pixels: np.ndarray
    targets: np.ndarray | None  # as a user gives them; None if they stay as they were


class ImageSource(ABC):
    """As much of an array (images, height, width, channels) as training and prediction need."""

    shape: tuple[int, ...]
    dtype: np.dtype
    ndim = 4

    @abstractmethod
    def __getitem__(self, rows: slice | np.ndarray) -> Array:
        """The same each time."""

    @property
    def randomness(self) -> Randomness:
        return Randomness.NONE

    @property
    def is_split_by_index(self) -> bool:
        """As its content may be another next time."""
        return False

    def epoch(self, batches: list[np.ndarray], draw: int, limit: float) -> Iterator[Redrawn] | None:
        """The images of these rows, batch by batch, under that draw of its random transforms. None
        if taking them by their rows is as good. A batch of over `limit` bytes lies in a file."""
        return None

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

    @property
    def randomness(self) -> Randomness:
        return randomness_of(self.whole)

    @property
    def is_split_by_index(self) -> bool:
        return is_split_by_index(self.whole)

    def epoch(self, batches: list[np.ndarray], draw: int, limit: float) -> Iterator[Redrawn] | None:
        if not isinstance(self.whole, ImageSource):
            return None
        return self.whole.epoch([self.rows[rows] for rows in batches], draw, limit)


class KnownWhite(NamedTuple):
    """Images whose source says which value is white, so that it need not be guessed."""

    images: Array
    white: float
    black: float = 0.0


def randomness_of(images: Array) -> Randomness:
    return images.randomness if isinstance(images, ImageSource) else Randomness.NONE


def is_split_by_index(images: Array) -> bool:
    return isinstance(images, ImageSource) and images.is_split_by_index


def on_host(images: Array) -> Array:
    """A source stays as it is."""
    return to_host(images) if on_device(images) else images


def host_chunks(images: Array) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(1, _CHUNK_VALUES // math.prod(images.shape[1:]))
    for span in spans(len(images), step):
        yield span, to_host(images[span])


def levels_of(images: Array) -> Levels:
    return Levels.joined(Levels.of(chunk) for _, chunk in host_chunks(images))
