"""Which values are black and white in photos. Their type does not say: cameras put 12 bits into
16, and floats have any range."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..support.arrays import extremes

UNIT = 1.0
BYTE = 255.0
TWELVE_BITS = 4095.0
DEEP = 65535.0
MOST_NOISY_UNIT = 16.0  # as far from 1 as from 255, by ratio
MOST_UNIT_MEAN = 1.25
_RARER_WHITES = 1023.0, 16383.0  # taken only for a set that nearly reaches them
_NEARLY = 7 / 8
_LEAST_CONTRAST = 1 / 8  # of its usual range, that a set must use to be left on it
_DIMMEST = 1 / 6  # likewise, for its brightest pixel
_OVERSHOOT = 4  # times white, which no noise or resizing reaches


class PixelRange(NamedTuple):
    black: float
    white: float

    @property
    def span(self) -> float:
        return self.white - self.black


UNITS = PixelRange(0.0, UNIT)
BYTES = PixelRange(0.0, BYTE)


class Measured(NamedTuple):
    """The range that a set of deep files was found to have, which is 0 to 255 in their array."""

    pixel_range: PixelRange
    is_whole: bool  # by the files' type

    def in_files(self, level: float) -> float:
        return self.pixel_range.black + level * self.pixel_range.span / BYTE

    def in_array(self, value: float) -> float:
        return (value - self.pixel_range.black) / self.pixel_range.span * BYTE


class Claim(NamedTuple):
    """Pixels are on this range if the brightest is above `lowest`, and at most `highest`. A few may
    be brighter still, if the mean of all is at most `highest_mean`."""

    lowest: float
    highest: float
    pixel_range: PixelRange
    highest_mean: float = -math.inf

    def holds(self, highest: float, mean: float) -> bool:
        return self.lowest < highest and (highest <= self.highest or mean <= self.highest_mean)

    @classmethod
    def of(cls, known: PixelRange, is_whole: bool) -> Claim:
        """For a range that a model was trained on. Later photos may be darker, or overshoot."""
        if known == UNITS:
            return cls(-math.inf, UNIT if is_whole else MOST_NOISY_UNIT, known)
        return cls(-math.inf, known.white + max(abs(known.white), known.span), known, known.white)


def usual_claims(is_whole: bool) -> list[Claim]:
    """In the order in which they are tried. Each white is at least 16 times the one before, so a
    photo must be nearly black to be taken for one of a lower depth."""
    if is_whole:
        lower = [Claim(-math.inf, 2 * BYTE, BYTES)]
    else:
        lower = [Claim(-math.inf, UNIT, UNITS), Claim(-math.inf, _OVERSHOOT * BYTE, BYTES)]
    twelve_bits = Claim(-math.inf, TWELVE_BITS, PixelRange(0.0, TWELVE_BITS))
    return [*lower, twelve_bits, Claim(-math.inf, math.inf, PixelRange(0.0, DEEP))]


class Levels(NamedTuple):
    """Of some pixels. The last three are needed only where the first three leave a doubt."""

    lowest: float = np.inf
    highest: float = -np.inf
    is_whole: bool = True  # by their type
    total: float = 0.0
    size: int = 0
    has_fractions: bool = False

    @classmethod
    def of(cls, pixels: np.ndarray) -> Levels:
        is_whole = pixels.dtype.kind != "f"
        total = float(pixels.sum(dtype=np.float64))
        has_fractions = not is_whole and bool((pixels != np.floor(pixels)).any())
        return cls(*extremes(pixels), is_whole, total, pixels.size, has_fractions)

    @classmethod
    def joined(cls, parts: Iterable[Levels]) -> Levels:
        lowest, highest, whole, totals, sizes, fractions = zip(cls(), *parts, strict=True)
        return cls(min(lowest), max(highest), all(whole), sum(totals), sum(sizes), any(fractions))

    @property
    def may_be_noisy_unit(self) -> bool:
        return not self.is_whole and UNIT < self.highest <= MOST_NOISY_UNIT

    def claimed(self, first: Iterable[Claim] = ()) -> PixelRange:
        """By the first claim that holds, or else by the usual ones."""
        # Noise may take values from 0 to 1 well past 1, but not their mean.
        is_dim = self.has_fractions and self.total <= MOST_UNIT_MEAN * self.size
        highest = UNIT if self.may_be_noisy_unit and is_dim else self.highest
        claims = [*first, *usual_claims(self.is_whole)]
        mean = self.total / self.size if self.size else math.inf
        return next((each.pixel_range for each in claims if each.holds(highest, mean)), BYTES)

    def measured(self) -> PixelRange:
        """For a set to train on: a usual range, unless that would leave it nearly blank."""
        usual = self.claimed()
        are_bytes = usual == BYTES and self.is_whole
        # Noise takes floats and bytes below zero, but a sensor's counts only if they are signed.
        least = 0.0 if self.is_whole and not are_bytes else -usual.span / 2
        is_within = least <= self.lowest < usual.white and self.highest <= _OVERSHOOT * DEEP
        if self.highest <= self.lowest or (are_bytes and is_within):
            return usual
        if not is_within or self.highest - self.lowest < _LEAST_CONTRAST * usual.span:
            return PixelRange(self.lowest, self.highest)
        if self.highest < _DIMMEST * usual.white:
            return PixelRange(0.0, self.highest)
        for white in _RARER_WHITES:
            if _NEARLY * white < self.highest <= white:
                return PixelRange(0.0, white)
        return usual
