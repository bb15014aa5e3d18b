"""A job's training set with its flaw, and fresh images of the same kind without one."""

from __future__ import annotations

import io
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image

from gpunewton.io.readers.base import Dataset

from ..data import rows_of
from .jobs import Job
from .tasks import examples

_FRESH_SHARE = 1 / 3
_WEIGHTS = (0.0, 0.5, 1.0, 1.0, 3.0)
_WILDNESS = 50  # times the usual spread


class Data(NamedTuple):
    images: np.ndarray
    X: np.ndarray  # those images, or their features
    y: np.ndarray
    weights: np.ndarray | None
    origins: np.ndarray  # for each row, the first row that shows its image
    T: np.ndarray
    t: np.ndarray

    @property
    def weighting(self) -> dict[str, np.ndarray]:
        """The keyword for `fit` and for the tools."""
        return {} if self.weights is None else {"sample_weight": self.weights}

    @property
    def counted(self) -> np.ndarray:
        """The rows whose weight is not 0."""
        return np.arange(len(self.y)) if self.weights is None else np.flatnonzero(self.weights)


def inputs_of(job: Job, images: np.ndarray) -> np.ndarray:
    """Features are the means of small squares, so that they owe nothing to the package."""
    if job.enlarged_to:
        pictures = (Image.fromarray(image.squeeze()).convert("RGB") for image in images)
        return np.stack([each.resize(job.enlarged_to, Image.BILINEAR) for each in pictures])
    if job.kind != "features":
        return images
    side = 4 if job.task == "400" else 2
    count, height, width, _ = images.shape
    squares = images.reshape(count, height // side, side, width // side, side)
    return squares.mean(axis=(2, 4), dtype=np.float32).reshape(count, -1)


def saved_anew(images: np.ndarray, rng: Generator) -> np.ndarray:
    copies = np.empty_like(images)
    for image, copy in zip(images, copies, strict=True):
        file = io.BytesIO()
        Image.fromarray(image.squeeze()).save(file, "jpeg", quality=int(rng.integers(75, 96)))
        copy[:] = np.asarray(Image.open(file)).reshape(image.shape)
    return copies


def with_wrong_labels(y: np.ndarray, rows: np.ndarray, rng: Generator) -> np.ndarray:
    """Another class, one tag turned over, or targets that are half their range away."""
    wrong = y.copy()
    if y.dtype.kind == "f":
        lowest, highest = np.quantile(y, [0.02, 0.98], axis=0)
        towards_the_middle = np.sign((lowest + highest) / 2 - y[rows])
        wrong[rows] += towards_the_middle * (highest - lowest) / 2
    elif y.ndim == 2:
        wrong[rows, rng.integers(y.shape[1], size=len(rows))] ^= 1
    else:
        classes = y.max() + 1
        wrong[rows] = (y[rows] + rng.integers(1, classes, len(rows))) % classes
    return wrong


def _plant_an_outlier(job: Job, X: np.ndarray, y: np.ndarray, rng: Generator) -> None:
    if job.is_regression:
        y[0] += _WILDNESS * y.std(axis=0)
    elif job.kind == "features":
        X[0] *= _WILDNESS
    else:
        X[0] = rng.choice([0, 255], X[0].shape)


def data_of(job: Job, source: Dataset, seed: int) -> Data:
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(source.y))
    fresh_rows, own_rows = np.split(order, [round(_FRESH_SHARE * len(order))])
    images, y = examples(job, rows_of(source, own_rows), job.images, rng)
    if len(y) < job.images:
        raise ValueError(f"--{job.source} gives only {len(y):,} of {job.images:,} images")
    fresh, t = examples(job, rows_of(source, fresh_rows), job.fresh_images, rng)

    origins = np.arange(len(y))
    if job.flaw in ("copies", "resaved"):
        origins = np.tile(origins, 3)
        images, y = images[origins], y[origins]
    if job.flaw == "resaved":
        images[job.images :] = saved_anew(images[job.images :], rng)
    weights = None
    if job.flaw == "weights":
        weights = np.resize(_WEIGHTS, len(y))
        y = with_wrong_labels(y, np.flatnonzero(weights == 0), rng)  # so that using them shows
    X = inputs_of(job, images)
    if job.flaw == "outlier":
        _plant_an_outlier(job, X, y, rng)
    return Data(images, X, y, weights, origins, inputs_of(job, fresh), t)
