"""Finds the copies among the images that are judged, which do not narrow a score's interval."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..data.labels import strata_of
from ..data.sketches import FULL_SKETCH, sketches
from ..data.sources import ImageSource
from ..data.splitting import copy_groups
from ..engine.account import pieces
from ..io.readers.base import Dataset

_BYTES_A_VALUE = 24  # of an image, while it is sketched


class Copies(ImageSource):
    """It stands in for undecoded images, and sketches them as the model takes them, so that no
    file is decoded twice."""

    def __init__(self, data: Dataset, limit: float) -> None:
        self._images = data.X
        self._limit = limit
        self.shape = data.X.shape
        self.dtype = data.X.dtype
        self._sketches = np.empty((len(data.X), FULL_SKETCH))
        self.data: Dataset = data  # for the model to take
        if isinstance(data.X, ImageSource):
            self.data = replace(data, X=self)
        else:
            self._sketch(slice(None), data.X)

    def _sketch(self, rows: slice | np.ndarray, images: np.ndarray) -> None:
        numbers = np.arange(len(self))[rows]
        for span in pieces(len(images), _BYTES_A_VALUE * math.prod(self.shape[1:]), self._limit):
            self._sketches[numbers[span]] = sketches(images[span], seed=0)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        images = np.asarray(self._images[rows])
        self._sketch(rows, images)
        return images

    def groups(self, targets: np.ndarray) -> np.ndarray:
        """A number for each image, which its copies share. The model must have seen all `data`."""
        return copy_groups(self._sketches, strata_of(targets))
