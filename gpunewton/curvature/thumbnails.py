"""Small versions of images, and how far two of them are from being one picture.

Compression, resizing and a change of brightness leave small errors all over an image. Another
subject leaves a large one somewhere, however much of the image is the same. So the worst place
counts. Thumbnails are (images, channels, height, width).
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

_SMOOTHING = 0.7  # pixels; most of compression's errors are finer than that
_MOST_GAIN = 0.07  # in brightness, between two copies that each differ from their original
_MOST_SHARPENING = 1.5  # times what the smoothing takes away
_MOST_MOVE = 0.15  # of a side, for a shift and for a stretch
_ALIGNING_BLURS = (1 / 12, 1 / 24, 1 / 48)  # of a side
_ALIGNING_STEPS = 4  # at each blur
_MARGIN = 2  # pixels, into which smoothing has spread what lies beyond the overlap
# Brightness, and two differences of colour. JPEG keeps those roughly, so they count for less.
_AS_JPEG_SEES = np.array([[0.299, 0.587, 0.114], [-0.056, -0.11, 0.166], [0.166, -0.139, -0.027]])


def _averaging(side: int, cells: int) -> np.ndarray:
    """(cells, side): each cell's share of each pixel."""
    edges = np.linspace(0, side, cells + 1)[:, None]
    covered = np.clip(edges - np.arange(side), 0, 1)
    return (np.diff(covered, axis=0) * cells / side).astype(np.float32)


@lru_cache(maxsize=32)
def _blurring(side: int, pixels: float) -> np.ndarray:
    from scipy import ndimage

    return ndimage.gaussian_filter1d(np.eye(side, dtype=np.float32), pixels, axis=0)


def _blurred(planes: np.ndarray, pixels: float) -> np.ndarray:
    height, width = planes.shape[-2:]
    return _blurring(height, pixels) @ planes @ _blurring(width, pixels).T


def shrunk(planes: np.ndarray, most_values: int) -> np.ndarray:
    zoom = min(1, math.sqrt(most_values / planes[0].size))
    down, across = (_averaging(side, math.ceil(side * zoom)) for side in planes.shape[2:])
    return down @ planes @ across.T


def thumbnails(images: np.ndarray, most_values: int) -> np.ndarray:
    """Of (images, height, width, channels)."""
    small = shrunk(np.moveaxis(images, 3, 1).astype(np.float32, order="C"), most_values)
    if images.shape[3] == 3:
        small = np.einsum("dc,icyx->idyx", _AS_JPEG_SEES.astype(np.float32), small)
    return _blurred(small, _SMOOTHING)


def worst_errors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each pair, after the change of brightness and of sharpness that fits it best."""
    mean = np.add(first, second, dtype=np.float64) / 2
    changes = np.stack([mean, _blurred(mean, _SMOOTHING) - mean], axis=1).reshape(len(mean), 2, -1)
    differences = (second - first).reshape(len(mean), -1, 1)
    products = changes @ changes.swapaxes(1, 2)
    amounts = np.linalg.pinv(products, hermitian=True) @ (changes @ differences)
    limits = np.array([[_MOST_GAIN], [_MOST_SHARPENING]])
    allowed = np.clip(amounts, -limits, limits)
    return np.abs(differences - changes.swapaxes(1, 2) @ allowed).max(axis=(1, 2))


def _sampling(side: int, shift: float, stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels along one axis that a moved image still covers, and the matrix that interpolates
    it there. `stretch` is how far it takes the edges, in pixels."""
    pixels = np.arange(side)
    places = pixels + shift + stretch * np.linspace(-1, 1, side)
    covered = np.flatnonzero((places >= 0) & (places <= side - 1))[_MARGIN:-_MARGIN]
    return covered, np.maximum(1 - np.abs(places[covered, None] - pixels), 0)


def _overlaid(fixed: np.ndarray, moving: np.ndarray, move: np.ndarray) -> list[np.ndarray]:
    """What two images have in common. `move` has a shift and a stretch for each axis."""
    (rows, down), (columns, across) = map(_sampling, fixed.shape[-2:], *move.T)
    return [fixed[..., rows[:, None], columns], down @ moving @ across.T]


def worst_error_aligned(first: np.ndarray, second: np.ndarray) -> float:
    """Of one pair, after the shift and the stretch that fit it best. Gauss-Newton steps find those,
    from coarse to fine (Lucas and Kanade 1981)."""
    sides = first.shape[1:]
    if min(sides) * _ALIGNING_BLURS[0] < 1:
        return math.inf
    limits = _MOST_MOVE * np.array(sides)[:, None]
    move = np.zeros((2, 2))
    for blur in _ALIGNING_BLURS:
        planes = _blurred(np.stack([first[0], second[0]]), blur * min(sides))
        for _ in range(_ALIGNING_STEPS):
            fixed, moved = _overlaid(planes[0], planes[1], move)
            down, across = np.gradient((fixed + moved) / 2)
            ys, xs = np.meshgrid(*(np.linspace(-1, 1, n) for n in fixed.shape), indexing="ij")
            effects = np.dstack([down, down * ys, across, across * xs, moved]).reshape(-1, 5)
            step = np.linalg.lstsq(effects, (fixed - moved).ravel())[0]
            move = np.clip(move + step[:4].reshape(2, 2), -limits, limits)
    return float(worst_errors(*_overlaid(first[None], second[None], move))[0])
