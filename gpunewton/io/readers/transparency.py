"""Chooses the ground for a picture that is partly clear, so that what it shows stays visible."""

from __future__ import annotations

import numpy as np

WHITE = 255
_GROUNDS = WHITE, 0, 128, 192, 64  # in the order in which they are tried
_LEAST_CONTRAST = 32
_MOST_HIDDEN = 0.01  # of the outline


def _outline(opacity: np.ndarray) -> np.ndarray:
    """How much more opaque each pixel is than the clearest of its four neighbours."""
    clearest = opacity.copy()
    for own, source in (clearest, opacity), (clearest.T, opacity.T):
        np.minimum(own[1:], source[:-1], out=own[1:])
        np.minimum(own[:-1], source[1:], out=own[:-1])
    return np.asarray(opacity - clearest)


def ground_for(brightness: np.ndarray, opacity: np.ndarray) -> int:
    """A grey level, which depends on this picture alone. `brightness` runs from 0 to 255.

    A stroke or an object is seen against the ground only where the two meet, so the outline counts,
    and a thin white line beside a black blot is not outweighed.
    """
    outline = _outline(opacity)
    is_edge = outline > 0
    weights = outline[is_edge].astype(np.float64)
    levels = brightness[is_edge].astype(np.float32)
    hidden = [weights[abs(levels - ground) < _LEAST_CONTRAST].sum() for ground in _GROUNDS]
    enough = max(_MOST_HIDDEN * weights.sum(), min(hidden))
    return next(ground for ground, own in zip(_GROUNDS, hidden, strict=True) if own <= enough)
