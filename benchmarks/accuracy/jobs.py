"""Training jobs of several kinds, made from MNIST, Fashion-MNIST and CIFAR-10."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpunewton as gn
from gpunewton.io.readers.base import Dataset

from ..data import rows_of, splits

_SMALL_IMAGES = 9_000  # for the networks whose layers are slower
_MOST_DEGREES = 60

POOLED = [gn.Conv(16, 3, pool=2), gn.Conv(32, 3, pool=2), gn.Conv(64, 3), gn.GlobalAvgPool()]
LENET = [
    gn.Conv(6, 5, relu=False),
    gn.Activation("tanh"),
    gn.AvgPool(2),
    gn.Conv(16, 5, padding=0, relu=False),
    gn.Activation("tanh"),
    gn.AvgPool(2),
    gn.Dense(120, relu=False),
    gn.Activation("tanh"),
    gn.Dense(84, relu=False),
    gn.Activation("tanh"),
    gn.Dense(10),
]
_SIGMOID = gn.Activation("sigmoid")
_GATE = gn.Gate([gn.GlobalAvgPool(), gn.Conv(4, 1), gn.Conv(16, 1, relu=False), _SIGMOID])
_BLOCK = gn.Residual([gn.Conv(16, 3, groups=16), gn.Conv(16, 1, relu=False), _GATE], relu=False)


def _stages(*middle: Any) -> list[Any]:
    return [
        layer
        for width in (16, 32)
        for layer in (gn.Conv(width, 3, relu=False), *middle, gn.MaxPool(2))
    ]


_SLOWER = {
    "gated": [gn.Conv(16, 3, pool=2), _BLOCK, _BLOCK, _BLOCK, gn.GlobalAvgPool()],
    "normed": _stages(gn.GroupNorm(4), gn.Activation("relu")),
    "sigmoid": [*_stages(_SIGMOID), gn.Dense(64, relu=False), _SIGMOID, gn.Dense(10)],
}


class Sources(NamedTuple):
    """With `held_out`, so many training images stand in for each test set."""

    mnist: Path
    fashion: Path
    cifar: Path
    held_out: int = 0


class Job(NamedTuple):
    network: Any
    train: Dataset
    test: Dataset
    estimator: Any = gn.Classifier


def _paired(digits: Dataset, clothes: Dataset, count: int) -> Dataset:
    """A digit or a garment on the left, and a digit on the right: 20 x 10 classes."""
    rng = np.random.default_rng(0)
    either = np.concatenate([digits.X, clothes.X])
    labels = np.concatenate([digits.y, clothes.y + 10]).astype(int)
    left = rng.choice(len(either), count, replace=False)
    right = rng.choice(len(digits.y), count, replace=False)
    images = np.concatenate([either[left], digits.X[right]], axis=2)
    return Dataset(images, 10 * labels[left] + digits.y[right])


def _turned(digits: Dataset, count: int) -> Dataset:
    """The target is the angle that each digit was turned by."""
    from scipy import ndimage

    angles = np.random.default_rng(0).uniform(-_MOST_DEGREES, _MOST_DEGREES, count)
    pairs = zip(digits.X[:count], angles, strict=True)
    turned = [ndimage.rotate(image, angle, reshape=False, order=1) for image, angle in pairs]
    return Dataset(np.stack(turned), angles)


def _pairs(sources: Sources) -> Job:
    digits = splits(sources.mnist, sources.held_out)
    clothes = splits(sources.fashion, sources.held_out)
    train = _paired(digits[0], clothes[0], 20_000)
    return Job("cnn3", train, _paired(digits[1], clothes[1], 10_000))


def _angles(sources: Sources) -> Job:
    train, test = splits(sources.mnist, sources.held_out)
    return Job("cnn3", _turned(train, 10_000), _turned(test, 5_000), gn.Regressor)


def _few(sources: Sources) -> Job:
    train, test = splits(sources.fashion, sources.held_out)
    return Job("cnn3", rows_of(train, slice(500)), test)


def _on_small_clothes(network: list[Any], sources: Sources) -> Job:
    """At every other pixel."""
    train, test = splits(sources.fashion, sources.held_out)
    few = Dataset(train.X[:_SMALL_IMAGES, ::2, ::2], train.y[:_SMALL_IMAGES])
    return Job(network, few, Dataset(test.X[:, ::2, ::2], test.y))


JOBS: dict[str, Callable[[Sources], Job]] = {
    "mnist": lambda own: Job("cnn3", *splits(own.mnist, own.held_out)),
    "fashion": lambda own: Job("cnn3", *splits(own.fashion, own.held_out)),
    "cifar": lambda own: Job("cnn3", *splits(own.cifar, own.held_out)),
    "pooled": lambda own: Job(POOLED, *splits(own.fashion, own.held_out)),
    "tanh": lambda own: Job(LENET, *splits(own.fashion, own.held_out)),
    "pairs": _pairs,
    "angles": _angles,
    "few": _few,
    **{name: partial(_on_small_clothes, network) for name, network in _SLOWER.items()},
}
