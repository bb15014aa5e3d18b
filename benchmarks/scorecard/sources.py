"""The real images that the jobs are made of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.io.readers.base import Dataset

from ..data import cropped_photos, splits
from .jobs import Source

_OTHER_IMAGES = 200


@cache
def _all_images(source: Source, path: Path) -> Dataset:
    """Both splits as one, since a test set is seldom quite like its training set."""
    if source == "photos":
        return cropped_photos(path)
    train, test = splits(path)
    return Dataset(np.concatenate([train.X, test.X]), np.concatenate([train.y, test.y]))


@cache
def _other_subjects(path: Path | None) -> np.ndarray:
    if path is None:
        return splits(DATA)[1].X[:_OTHER_IMAGES]
    X = gn.read_dataset(path, shape=(224, 224, 3), resize="crop").X
    return X[np.random.default_rng(0).permutation(len(X))[:_OTHER_IMAGES]]


@dataclass(frozen=True)
class Sources:
    clothes: Path = DATA
    digits: Path | None = None
    photos: Path | None = None
    others: Path | None = None

    def images(self, source: Source) -> Dataset:
        path = getattr(self, source)
        if path is None:
            raise ValueError(f"this job needs --{source}")
        return _all_images(source, path)

    def other_subjects(self) -> np.ndarray:
        """For the pretrained networks, none of which is trained on clothes."""
        return _other_subjects(self.others)
