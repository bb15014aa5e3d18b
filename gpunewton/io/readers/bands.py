"""A picture's values as its file holds them, and their way to the scale of 0 to 255."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...data.pixel_range import BYTE, BYTES, Levels, PixelRange
from .files import Refusal

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)

GroundFinder = Callable[[np.ndarray, np.ndarray], int]  # from the brightness and the opacity


def upright(values: np.ndarray, orientation: object) -> np.ndarray:
    """By the tag that TIFF and EXIF share."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return values[::down, ::across]


def _grey(colours: np.ndarray) -> np.ndarray:
    return colours @ _LUMA[:, None] if colours.shape[2] == 3 else colours[..., :1]


class Bands(NamedTuple):
    colours: np.ndarray  # (height, width, bands)
    alpha: np.ndarray | None  # (height, width, 1), from 0 to 255
    dtype: np.dtype  # in the file
    stated: PixelRange | None = None  # where the header leaves no doubt

    def levels(self) -> Levels:
        """Of what can be seen."""
        is_shown = self.alpha is not None and self.alpha.any()
        shown = self.colours[self.alpha[..., 0] > 0] if is_shown else self.colours  # type: ignore[index]
        if not np.isfinite(shown).all():
            raise Refusal("it has a pixel that is NaN or infinite")
        return Levels.of(shown)._replace(is_whole=self.dtype.kind != "f")

    def _on_byte_scale(self, pixel_range: PixelRange) -> np.ndarray:
        if pixel_range == BYTES:
            return self.colours
        values = self.colours.astype(np.promote_types(self.colours.dtype, np.float32))
        values -= pixel_range.black
        # Either way keeps whole the bytes that were widened to that type.
        if self.dtype.kind == "f":
            return values * (BYTE / pixel_range.span)
        return values / values.dtype.type(pixel_range.span / BYTE)

    def pixels(self, pixel_range: PixelRange, channels: int, ground: GroundFinder) -> np.ndarray:
        colours = self._on_byte_scale(pixel_range)
        alpha = self.alpha
        if not np.isfinite(colours).all() or (alpha is not None and not np.isfinite(alpha).all()):
            raise Refusal("it has a pixel that is NaN or infinite")
        if alpha is not None and channels != 4:
            level = np.float32(ground(_grey(colours)[..., 0], alpha[..., 0]))
            colours = colours + (level - colours) * (1 - alpha / BYTE)
        bands = colours.shape[2]
        if bands == channels:
            return colours
        if bands not in (1, 3) or channels not in (1, 3, 4):
            raise Refusal(f"it has {bands} bands, which cannot be read as {channels} channels")
        if channels == 1:
            return np.rint(_grey(colours)) if colours.dtype == np.uint8 else _grey(colours)
        colours = np.broadcast_to(colours, (*colours.shape[:2], 3))
        if channels == 3:
            return colours
        return np.dstack([colours, np.full_like(colours[..., :1], 255) if alpha is None else alpha])
