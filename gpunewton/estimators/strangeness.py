"""How far an image lies from a set of others: a Mahalanobis distance, under a covariance of low
rank (Tipping and Bishop 1999), between descriptions of unit length.

Blank frames excite a network so little that their features lie amid all others. Their direction
gives them away, and so does their contrast, which is judged beside it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..data.preprocessing import Preprocessing
from ..io.reference import Cloud

_MOST_POOLED = 256  # values that a map is pooled to, unless it has more channels
_MANY_VALUES = 32  # the length or the spread of fewer may well be near zero
_SIDE_FOR_CONTRAST = 56  # pixels
_LEAST_UNIT = 0.1  # of the mean square
_ROUNDING = 1e-12
_IMAGES_AN_AXIS = 8  # so that no axis stands for one image
_MOST_AXES = 32
_MOST_STORED = 2**17  # values, of all axes
_SPARE_AXES = 6
_POWER_STEPS = 2
_LEAST_VARIANCE = 1e-4  # of the mean one
_WILD = 3.0  # times the squared distance that nine in ten images stay within
_SPREADS_OF_NINE_IN_TEN = 3.29  # the width that holds so much of a normal distribution
_LEAST_SCALE_SPREAD = 0.05
_USUAL_SCALES = 2.5  # spreads from the middle, within which a scale adds nothing
_SCALE_WEIGHTS = np.array([0.25, 2.0])  # roughness is set beside pixels, whose distances vary more
SCALES = len(_SCALE_WEIGHTS)  # that end a description
TINY = 1e-30


def _grid(shape: tuple[int, ...]) -> tuple[int, int]:
    height, width, channels = shape
    cells = max(1, _MOST_POOLED // channels)
    rows = min(height, max(math.isqrt(cells), cells // width))
    return rows, min(width, cells // rows)


def pooled_width(shape: tuple[int, ...]) -> int:
    return math.prod(_grid(shape)) * shape[2]


def pooled(maps: np.ndarray) -> np.ndarray:
    """(images, height, width, channels) as means over a coarse grid, a row an image."""
    for axis, cells in enumerate(_grid(maps.shape[1:]), 1):
        if cells < maps.shape[axis]:
            edges = np.arange(cells + 1) * maps.shape[axis] // cells
            along = np.moveaxis(maps, axis, 0)
            maps = np.stack([along[a:b].mean(axis=0) for a, b in pairwise(edges)], axis)
    return maps.reshape(len(maps), -1).astype(np.float64)


@np.errstate(over="ignore", invalid="ignore")
def described(
    pixels: np.ndarray, preprocessing: Preprocessing, features: np.ndarray | None
) -> np.ndarray:
    """A row an image: its pooled `features`, or else its pixels, and last the logarithms of its
    scales. Those are a picture's contrast and, where pooling would hide it, its roughness; or the
    length of a row of features."""
    if features is not None:  # only the contrast is wanted of them
        step = max(1, min(pixels.shape[1:3]) // _SIDE_FOR_CONTRAST)
        pixels = pixels[:, ::step, ::step]
    count, height, width, _ = pixels.shape
    uncentred = replace(preprocessing, mean=None, gain=None)
    real = np.promote_types(pixels.dtype, np.float32)
    plain = uncentred.apply(pixels.reshape(count, -1), real).reshape(pixels.shape)
    values = pooled(plain) if features is None else features
    scales = np.ones((count, SCALES))
    if height * width >= _MANY_VALUES:
        planes = plain.transpose(0, 3, 1, 2).astype(np.float64, order="C")
        scales[:, 0] = planes.std(axis=(2, 3)).mean(axis=1)
        if features is None:
            steps = np.diff(planes, axis=2 if height > width else 3)
            scales[:, 1] = abs(steps).mean(axis=(1, 2, 3)) / (scales[:, 0] + TINY)
    elif values.shape[1] >= _MANY_VALUES:
        scales[:, 0] = np.linalg.norm(values, axis=1)
    return np.hstack([values, np.log(scales + TINY)])


def _units(features: np.ndarray) -> np.ndarray:
    """So that a few large features do not drown the others, nor a rare one stand out."""
    if features.shape[1] < _MANY_VALUES:
        spreads = features.std(axis=0)
        return np.where(spreads > _ROUNDING * abs(features[0]), spreads, 1.0)
    squares = np.square(features).mean(axis=0)
    usual = max(float(np.median(squares)), _LEAST_UNIT * squares.mean(), TINY)
    return np.asarray(np.sqrt(squares + usual))


def _points(descriptions: np.ndarray, units: np.ndarray) -> np.ndarray:
    points = descriptions[:, :-SCALES] / units
    if len(units) >= _MANY_VALUES:
        points /= np.linalg.norm(points, axis=1, keepdims=True) + TINY
    return np.asarray(points)


def are_tame(descriptions: np.ndarray) -> np.ndarray:
    """A wild image would get an axis to itself, and so make its like familiar."""
    features = descriptions[:, :-SCALES]
    distances = np.square(features - np.median(features, axis=0)).sum(axis=1)
    return np.asarray(distances <= _WILD * np.quantile(distances, 0.9))


def axes_for(images: int, width: int) -> int:
    return min(images // _IMAGES_AN_AXIS, _MOST_AXES, _MOST_STORED // width, width - 1)


def _principal_axes(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """As rows, with the variances along them. Subspace iteration is close enough, and far cheaper
    than a decomposition."""
    width = centred.shape[1]
    basis = np.random.default_rng(0).standard_normal((width, min(width, count + _SPARE_AXES)))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(centred.T @ (centred @ basis)).Q
    along = centred @ basis
    variances, turns = np.linalg.eigh(along.T @ along / len(centred))
    return (basis @ turns).T[::-1][:count], variances[::-1][:count]


def cloud_of(descriptions: np.ndarray, axes: int, like: Cloud | None = None) -> Cloud:
    """A cloud of fewer images fits them closer. To be compared with one that it is `like`, it
    takes that one's precisions."""
    units = _units(descriptions[:, :-SCALES])
    centred = _points(descriptions, units)
    mean = centred.mean(axis=0)
    centred -= mean
    directions, variances = _principal_axes(centred, axes)
    width = len(mean)
    total = float(np.vdot(centred, centred)) / len(centred)
    least = _LEAST_VARIANCE * total / width + TINY
    rest = max(least, (total - variances.sum()) / (width - axes))
    precisions = 1 / np.append(np.maximum(variances, rest), rest) / width
    low, middle, high = np.quantile(descriptions[:, -SCALES:], [0.05, 0.5, 0.95], axis=0)
    spread = np.maximum(_LEAST_SCALE_SPREAD, (high - low) / _SPREADS_OF_NINE_IN_TEN)
    precisions = precisions if like is None else like.precisions
    scales = np.array([middle, spread])
    return Cloud(units, mean, directions.astype(np.float32, order="C"), precisions, scales)


def strangeness(cloud: Cloud, descriptions: np.ndarray) -> np.ndarray:
    """It is about 1 for the cloud's own images."""
    axes = cloud.axes.astype(np.float64)
    middle, spread = cloud.scales
    with np.errstate(over="ignore", invalid="ignore"):
        centred = _points(descriptions, cloud.units) - cloud.mean
        along = centred @ axes.T
        centred -= along @ axes
        squares = np.column_stack([np.square(along), np.vecdot(centred, centred)])
        off_scale = np.maximum(abs(descriptions[:, -SCALES:] - middle) / spread - _USUAL_SCALES, 0)
        found = squares @ cloud.precisions + np.square(off_scale) @ _SCALE_WEIGHTS
    return np.where(np.isnan(found), np.inf, found)
