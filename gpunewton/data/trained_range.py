"""The range of the photos that a model was trained on, and how photos on another one reach it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from .pixel_range import BYTE, BYTES, MOST_NOISY_UNIT, Claim, Levels, Measured, PixelRange
from .preprocessing import Preprocessing
from .reading import Reading


class TrainedRange(NamedTuple):
    """Of a preprocessing that takes photos."""

    preprocessing: Preprocessing
    reading: Reading

    @property
    def own(self) -> PixelRange:
        """The one that the preprocessing is written for."""
        return PixelRange(self.reading.black, self.reading.black + self.preprocessing.scale)

    def claims(self, pixel_type: str) -> list[Claim]:
        """What is tried before the usual ranges, for an array of that type. A guess from its
        values alone would take dark photos for those of a lower depth."""
        is_whole = pixel_type != "float"
        is_as_trained = pixel_type == self.preprocessing.pixel_type
        known_ranges = dict.fromkeys((self.own, *self.reading.known_ranges))
        if is_as_trained and len(known_ranges) == 1:
            return [Claim(-math.inf, math.inf, self.own)]
        claims = []
        for known in known_ranges:
            claim = Claim.of(known, is_whole)
            if pixel_type == "uint8" and claim.highest > 1 and known != BYTES:
                continue
            if known == BYTES:  # the usual claims do better, but for the darkest floats
                claim = Claim(-math.inf, MOST_NOISY_UNIT if is_as_trained else -math.inf, BYTES)
            elif known.white > BYTE and not is_whole and not (is_as_trained and known == self.own):
                claim = claim._replace(lowest=BYTE)  # files are read as floats up to that
            claims.append(claim)
        return [claim for claim in claims if claim.lowest < claim.highest]

    def of_read_files(self, measured: Measured, levels: Levels) -> PixelRange:
        """In an array of files that were scaled by their own range: the one that the model would
        have read them on."""
        lowest, highest = map(measured.in_files, levels[:2])
        total = measured.in_files(levels.total / levels.size) * levels.size
        in_files = Levels(lowest, highest, measured.is_whole, total, levels.size, True)
        claims = (Claim.of(known, measured.is_whole) for known in self.reading.known_ranges)
        return PixelRange(*map(measured.in_array, in_files.claimed(claims)))

    def preprocessing_for(self, pixel_range: PixelRange) -> Preprocessing:
        own = self.own
        if pixel_range == own:
            return self.preprocessing
        adapted = replace(self.preprocessing, scale=pixel_range.span)
        if shift := pixel_range.black / pixel_range.span - own.black / own.span:
            assert adapted.mean is not None
            return replace(adapted, mean=adapted.mean + shift)
        return adapted
