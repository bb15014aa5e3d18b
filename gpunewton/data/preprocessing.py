"""From stored pixels to the network's input. It is applied a chunk at a time, so that the images
themselves stay as they came."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support import checks, progress
from ..support.arrays import Array, extremes, row_major, spans

KINDS = ("paper", "scale", "none")
_CHUNK_VALUES = 2**16


def _min_max(rows: np.ndarray, dtype: Any) -> np.ndarray:
    """Each row stretched to [0, 1]; a constant row becomes zeros."""
    # Wider pixels are subtracted at their own precision, or a large offset would swallow them.
    rows = rows.astype(np.promote_types(rows.dtype, dtype), order="C")
    low = rows.min(axis=1, keepdims=True)
    spread = rows.max(axis=1, keepdims=True) - low
    rows -= low
    rows /= spread + (spread == 0)
    return rows.astype(dtype, copy=False)


def stretched_sum(images: np.ndarray) -> np.ndarray:
    """The sum of the images after each is stretched to [0, 1], flat and in float64."""
    total = np.zeros(int(np.prod(images.shape[1:])))
    for span in progress.through(spans(len(images), max(1, _CHUNK_VALUES // len(total)))):
        total += _min_max(images[span].reshape(-1, len(total)), np.float64).sum(axis=0)
    return total


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """Each image is stretched to [0, 1] ("paper") or divided by `scale`. Then `mean` is taken
    off, and the result multiplied by `gain`; a pretrained network brings those two."""

    kind: str = "none"
    mean: Array | None = None  # one value a pixel and channel, flat
    scale: float = 1.0
    gain: Array | None = None  # likewise

    @classmethod
    def fit(
        cls,
        kind: object,
        images: Array,
        gather: Callable[[Any], list[Any]] = lambda own: [own],
        add_up: Callable[[Array], np.ndarray] = stretched_sum,
    ) -> Preprocessing:
        """Measured on the training images of all the ranks that `gather` reaches."""
        kind = checks.one_of("preprocess", kind, KINDS)
        if kind == "none":
            return cls()
        if kind == "scale":
            ends = extremes(images) if len(images) else [0.0]
            return cls(kind, scale=max(gather(max(map(abs, ends)))) or 1.0)
        return cls(kind, mean=sum(gather(add_up(images))) / sum(gather(len(images))))

    def placed(self, convert: Callable[[Array], Array]) -> Preprocessing:
        mean, gain = (None if own is None else convert(own) for own in (self.mean, self.gain))
        return replace(self, mean=mean, gain=gain)

    def apply(self, rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """`rows` is (images, values), and is left unchanged."""
        if self.kind == "none":
            return row_major(rows, dtype)
        if self.kind == "paper":
            rows = _min_max(rows, dtype)
        else:
            wide = np.promote_types(rows.dtype, dtype)
            rows = row_major(np.divide(rows, self.scale, dtype=wide), dtype)
        if self.mean is not None:
            rows -= self.mean
        if self.gain is not None:
            rows *= self.gain
        return rows
