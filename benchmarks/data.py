"""The data sets that accuracy is measured on."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import gpunewton as gn
from gpunewton.estimators.checking import Plan
from gpunewton.io.readers.base import Dataset


def rows_of(data: Dataset, rows: np.ndarray | slice) -> Dataset:
    return Dataset(data.X[rows], data.y[rows])


def drawn(data: Dataset, count: int, seed: int) -> Dataset:
    return rows_of(data, np.random.default_rng(seed).choice(len(data.y), count, replace=False))


@cache
def splits(source: Path, held_out: int = 0) -> tuple[Dataset, Dataset]:
    """To train on and to score on. With `held_out`, so many training images stand in for the test
    set, which is the way to choose a setting."""
    train = gn.read_dataset(source, "train")
    if not held_out:
        return train, gn.read_dataset(source, "test")
    held, rest = np.split(np.random.default_rng(0).permutation(len(train.y)), [held_out])
    return rows_of(train, rest), rows_of(train, held)


def cropped_photos(folder: Path) -> Dataset:
    """At the size of ImageNet's networks, with classes numbered from 0."""
    X, y = gn.read_dataset(folder, shape=(224, 224, 3), resize="crop")
    return Dataset(X, np.unique(y, return_inverse=True)[1])


def on_all_images() -> Any:
    """A context or a decorator, under which `fit` sets no image aside and makes no trial run."""
    return mock.patch("gpunewton.estimators.checking.plan_for", lambda *_: Plan())
