"""A few numbers for each image that follow from its content, and hardly move when it is saved anew.

They are random mixtures of its lowest spatial frequencies, which JPEG and resizing keep best.
"""

from __future__ import annotations

import math

import numpy as np

from ..support.arrays import Array
from .sources import host_chunks

FULL_SKETCH = 32  # numbers
_WAVES = 6  # along each side
_LEAST_SIDE = 48  # that skipping pixels leaves of a larger image
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # JPEG keeps this, and blurs the colours
_DECIMALS = 13  # so that no image's sketch depends on where BLAS found it in a chunk
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def _scrambled(chunk: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """A hash. Any smooth function of so few values would cut their space into slabs."""
    bits = (chunk.reshape(len(chunk), -1).astype(np.float32) + 0).view(np.uint32)
    mixed = (bits.astype(np.uint64) + np.uint64(1)) @ keys
    for _ in range(2):
        mixed ^= mixed >> np.uint64(32)
        mixed *= _MIXER
    return np.asarray(mixed / 2.0**64)


def _projected(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Of each row's squares, at length 1. Brightness so plays no part, and neither does the ringing
    that JPEG leaves on a black ground."""
    rows = values.reshape(len(values), -1).astype(np.float64)
    rows *= np.abs(rows)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return np.round(rows @ directions / np.where(lengths > 0, lengths, 1)[:, None], _DECIMALS)


def _waves(side: int) -> np.ndarray:
    waves = np.cos(np.pi * np.outer(np.arange(_WAVES), (np.arange(side) + 0.5) / side))
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))


def _smooth_directions(height: int, width: int, count: int, rng: np.random.Generator) -> np.ndarray:
    shares = rng.standard_normal((count, _WAVES, _WAVES))
    shares[:, 0, 0] = 0  # all images are much alike in that
    return np.asarray((_waves(height).T @ shares @ _waves(width)).reshape(count, -1).T)


def _grey(chunk: np.ndarray) -> np.ndarray:
    channels = chunk.shape[-1]
    if channels == 1:
        return chunk
    shares = _LUMA if channels == len(_LUMA) else np.linspace(1, 2, channels, dtype=np.float32)
    return np.asarray(sum(chunk[..., k] * share for k, share in enumerate(shares)))


def sketches(images: Array, seed: int, count: int = FULL_SKETCH) -> np.ndarray:
    """(images, count), from images or from features of shape (images, 1, 1, d) or (images, d).

    A shorter sketch is the start of a longer one.
    """
    rng = np.random.default_rng([seed, 0, 2])
    values = math.prod(images.shape[1:])
    found = np.empty((len(images), count))
    if values < FULL_SKETCH:
        keys = rng.integers(2**63, size=(count, values), dtype=np.uint64).T * 2 + np.uint64(1)
        for span, chunk in host_chunks(images):
            found[span] = _scrambled(chunk, keys)
    elif images.ndim != 4 or min(images.shape[1:3]) < _WAVES:
        directions = rng.standard_normal((count, values)).T
        for span, chunk in host_chunks(images):
            found[span] = _projected(chunk, directions)
    else:
        down, across = (max(1, side // _LEAST_SIDE) for side in images.shape[1:3])
        sides = math.ceil(images.shape[1] / down), math.ceil(images.shape[2] / across)
        directions = _smooth_directions(*sides, count, rng)
        for span, chunk in host_chunks(images):
            found[span] = _projected(_grey(chunk[:, ::down, ::across]), directions)
    return found
