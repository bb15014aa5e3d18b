"""Measures `preprocess="auto"`: one shift and one factor for each channel, the same for all images.

In a row of features, each feature is a channel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..support import progress
from ..support.arrays import Array, on_device, spans, to_host
from .pixel_range import BYTE, DEEP, TWELVE_BITS, UNIT, Levels
from .preprocessing import Preprocessing, pixel_type_of, weighed

_CHUNK_VALUES = 2**16
_PIXEL_DEVIATION = 0.3  # about that of photos from 0 to 1, for which the solvers' defaults are made
_FEATURE_DEVIATION = 1.0
_WIDEST_RANGE = 10  # deviations; a channel that is rarely lit is not amplified beyond it
_LEAST_SHARE = 1 / 3
_FEWEST_LIT = 30  # images, or else a quarter of them, that show a sparse feature's unit
_FEWEST_ONES = 5  # that show it to be a yes or a no
_DIMMEST = 1 / 16  # of white, for the brightest pixel of a set of photos
_BRIGHTEST = 2  # likewise, with noise
_ROUNDINGS = 8  # units in the last place, within which a channel is constant
_FINEST_IN_FLOAT32 = 2**-14  # of a value; it has 512 levels or more within that
_SAMPLED_VALUES = 2**18

Gather = Callable[[Any], list[Any]]


class _Channels(NamedTuple):
    """A value for each."""

    mean: np.ndarray
    variance: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    is_seldom_lit: np.ndarray  # so that a new image may lie far beyond its range


def _measured(images: Array, weights: np.ndarray | None, gather: Gather) -> _Channels:
    images, shares = weighed(images, weights)
    _, height, width, channels = images.shape
    size = height * width * channels
    # Sums are taken about one of the pixels, or a large offset would swallow the variance.
    own_pixel = to_host(images[:1])[0, 0, 0] if len(images) else None
    pixel = next(each for each in gather(own_pixel) if each is not None).astype(np.float64)
    origin = np.tile(pixel, height * width)
    sums, squares, lit = np.zeros((3, size))
    is_row = size == channels
    lowest, highest = origin.copy(), origin.copy()
    progress.expect(len(images))
    for span in progress.through(spans(len(images), max(1, _CHUNK_VALUES // size))):
        rows = to_host(images[span]).reshape(-1, size)
        np.minimum(lowest, rows.min(axis=0), out=lowest)
        np.maximum(highest, rows.max(axis=0), out=highest)
        if is_row:
            lit += shares[span] @ (rows != 0)
        offsets = rows.astype(np.float64, order="C")
        offsets -= origin
        sums += shares[span] @ offsets
        squares += shares[span] @ np.square(offsets, out=offsets)

    def joined(values: np.ndarray, how: np.ufunc) -> np.ndarray:
        return np.asarray(how.reduce(gather(how.reduce(values.reshape(-1, channels)))))

    pixels = sum(gather(shares.sum())) * height * width
    shift = joined(sums, np.add) / pixels
    variance = np.maximum(joined(squares, np.add) / pixels - shift**2, 0)
    ends = joined(lowest, np.minimum), joined(highest, np.maximum)
    lit = joined(lit, np.add)
    is_a_mark = (ends[1] == 1) & np.isclose(lit / pixels, pixel + shift) & (lit >= _FEWEST_ONES)
    is_seldom_lit = is_row & (lit < min(_FEWEST_LIT, pixels / 4)) & ~is_a_mark
    return _Channels(pixel + shift, variance, *ends, is_seldom_lit)


def _white_of_photos(pixel_type: str, lowest: float, highest: float) -> float | None:
    """None for values that are on none of the scales of photos."""
    if pixel_type != "float" and highest <= UNIT:
        return None
    if pixel_type in ("uint8", "uint16"):
        return Levels(lowest, highest).claimed().white
    for white in UNIT, BYTE, TWELVE_BITS, DEEP:
        if lowest >= -white / 2 and _DIMMEST < highest / white <= _BRIGHTEST:
            return white
    return None


def _rounding_of(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """How far values of that size may differ by rounding alone."""
    return _ROUNDINGS * np.finfo(dtype).eps * np.abs(values) if dtype.kind == "f" else 0.0 * values


def needs_float64(images: Array) -> bool:
    """Whether a channel lies so far from zero, as times may, that float32 would blur its values."""
    is_array = isinstance(images, np.ndarray) or on_device(images)
    if not is_array or np.can_cast(images.dtype, np.float32) or images.ndim < 2 or not images.size:
        return False
    sample = to_host(images[:: 1 + images.size // _SAMPLED_VALUES]).astype(np.float64)
    values = sample.reshape(-1, 1 if images.ndim == 3 else images.shape[-1])
    with np.errstate(all="ignore"):  # values that are not finite are refused later
        spreads = np.ptp(values, axis=0)
        varies = spreads > _rounding_of(values[0], images.dtype)
        return bool((varies & (spreads < _FINEST_IN_FLOAT32 * np.abs(values[0]))).any())


def _divisors(channels: _Channels, least_share: float, scale: float, dtype: np.dtype) -> np.ndarray:
    """After which the channels' mean square is about 1.

    Channels of like spreads keep their proportions, which in colours and embeddings carry meaning.
    One in a far smaller unit is raised to the `least_share` of the widest, if enough images show
    that unit.
    """
    ranges = channels.highest - channels.lowest
    spreads = np.maximum(np.sqrt(channels.variance), ranges / _WIDEST_RANGE)
    spreads[ranges <= _rounding_of(channels.mean, dtype)] = 0
    if not (widest := spreads.max()):
        return np.full(len(spreads), scale)
    divisors = np.full(len(spreads), widest)
    is_faint = (spreads > 0) & (spreads < least_share * widest) & ~channels.is_seldom_lit
    divisors[is_faint] = spreads[is_faint] / least_share
    return np.asarray(divisors * np.sqrt(np.mean((spreads / divisors) ** 2)))


def standardised(
    images: Array, weights: np.ndarray | None, white: float | None, gather: Gather
) -> Preprocessing:
    """From the training images of all the ranks that `gather` reaches. `white` is that of their
    source, if it says."""
    channels = _measured(images, weights, gather)
    lowest, highest = float(channels.lowest.min()), float(channels.highest.max())
    pixel_type = pixel_type_of(images, gather)
    is_row = images.shape[1:3] == (1, 1)
    is_features = is_row and pixel_type != "uint8"
    if white is None and not is_features:
        white = _white_of_photos(pixel_type, lowest, highest)

    scale = white or max(-lowest, highest) or 1.0
    least_share = 0.0 if is_row and not is_features else _LEAST_SHARE  # flat images have one unit
    deviation = _FEATURE_DEVIATION if is_features else _PIXEL_DEVIATION
    gain = deviation * scale / _divisors(channels, least_share, scale, images.dtype)
    mean, gain = (
        np.broadcast_to(each, images.shape[1:]).flatten() for each in (channels.mean / scale, gain)
    )
    if white is None:
        return Preprocessing("scale", mean, scale, gain)
    return Preprocessing("scale", mean, scale, gain, takes_photos=True, pixel_type=pixel_type)
