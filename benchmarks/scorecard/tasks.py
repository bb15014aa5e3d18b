"""Makes many classes, several labels and real targets of images that have a few classes."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from gpunewton.io.readers.base import Dataset

from ..data import rows_of
from .jobs import Job

# How many kinds of image stand on the left and on the right.
_PAIRS = {"50": (10, 5), "400": (20, 20), "tags": (10, 10)}
_RARE_SHARE = 1 / 20
_MOST_DEGREES = 45
_MOST_PIXELS = 4


def _in_kinds(pool: Dataset, kinds: int) -> Dataset:
    """Of ten classes. Fewer kinds join them, and twenty take a transposed image for another."""
    if kinds <= 10:
        return Dataset(pool.X, pool.y % kinds)
    X, y = pool.X.copy(), pool.y.copy()
    X[::2] = pool.X[::2].swapaxes(1, 2)
    y[::2] += 10
    return Dataset(X, y)


def _labels(shares: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """In those shares as nearly as can be."""
    places = (np.arange(count) + 0.5) / count
    return rng.permutation(np.searchsorted(np.cumsum(shares), places))


def _images_with(labels: np.ndarray, pool: Dataset) -> np.ndarray:
    rows = np.empty(len(labels), int)
    for label, count in enumerate(np.bincount(labels)):
        rows[labels == label] = np.flatnonzero(pool.y == label)[:count]
    return pool.X[rows]


def _singles(pool: Dataset, shares: np.ndarray, count: int, rng: Generator) -> Dataset:
    most = int(((np.bincount(pool.y) - 1) / shares).min())
    y = _labels(shares, min(count, most), rng)
    return Dataset(_images_with(y, pool), y)


def _pairs(pool: Dataset, task: str, count: int, rng: Generator) -> Dataset:
    lefts, rights = _PAIRS[task]
    left_pool = _in_kinds(pool, lefts)
    right_pool = _in_kinds(rows_of(pool, slice(None, None, -1)), rights)
    most = min(
        (np.bincount(left_pool.y).min() - rights) * lefts,
        (np.bincount(right_pool.y).min() - lefts) * rights,
    )
    classes = lefts * rights
    y = _labels(np.full(classes, 1 / classes), min(count, most), rng)
    left, right = np.divmod(y, rights)
    X = np.concatenate([_images_with(left, left_pool), _images_with(right, right_pool)], axis=2)
    if task == "tags":
        return Dataset(
            X, np.maximum(np.eye(lefts, dtype=int)[left], np.eye(rights, dtype=int)[right])
        )
    return Dataset(X, y)


def _turned(pool: Dataset, task: str, count: int, rng: Generator) -> Dataset:
    X = pool.X[:count].copy()
    angles = rng.uniform(-_MOST_DEGREES, _MOST_DEGREES, len(X))
    for image, angle in zip(X, angles, strict=True):
        image[:] = ndimage.rotate(image, angle, reshape=False, order=1)
    if task == "angle":
        return Dataset(X, angles)
    shifts = rng.uniform(-_MOST_PIXELS, _MOST_PIXELS, len(X))
    for image, shift in zip(X, shifts, strict=True):
        image[:] = ndimage.shift(image, (0, shift, 0), order=1)
    return Dataset(X, np.stack([angles, shifts], axis=1))


def examples(job: Job, pool: Dataset, count: int, rng: Generator) -> Dataset:
    """So many different ones from a shuffled pool, or as many as it has."""
    if job.is_regression:
        return _turned(pool, job.task, count, rng)
    if job.task in _PAIRS:
        return _pairs(pool, job.task, count, rng)
    if job.task == "zeros-ones":
        pool = rows_of(pool, pool.y < 2)
    elif job.task == "2":
        pool = Dataset(pool.X, np.where(pool.y < 5, 0, 1))
    if job.flaw == "rare":
        return _singles(pool, np.array([1 - _RARE_SHARE, _RARE_SHARE]), count, rng)
    return _singles(pool, np.bincount(pool.y) / len(pool.y), count, rng)
