"""From stored pixels to the network's input. It is applied a chunk at a time, so that the images
themselves stay as they came."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support import checks, progress
from ..support.arrays import Array, extremes, row_major, spans, to_host
from .pixel_range import BYTE
from .sources import Subset, host_chunks

KINDS = ("paper", "scale", "none")
CHOICES = ("auto", *KINDS)  # "auto" is of the kind "scale"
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


def stretched_sum(images: Array, weights: np.ndarray | None) -> np.ndarray:
    """The weighted sum of the images after each is stretched to [0, 1], flat and in float64."""
    total = np.zeros(int(np.prod(images.shape[1:])))
    progress.expect(len(images))
    for span in progress.through(spans(len(images), max(1, _CHUNK_VALUES // len(total)))):
        rows = _min_max(to_host(images[span]).reshape(-1, len(total)), np.float64)
        total += (rows if weights is None else rows * weights[span, None]).sum(axis=0)
    return total


def weighed(images: Array, weights: np.ndarray | None) -> tuple[Array, np.ndarray]:
    """The images that have a weight, and their weights."""
    if weights is None:
        return images, np.ones(len(images))
    if weights.all():
        return images, weights
    return Subset(images, np.flatnonzero(weights)), weights[weights > 0]


def pixel_type_of(images: Array, gather: Callable[[Any], list[Any]]) -> str:
    """As far as it bears on their scale, and the widest of all the ranks that `gather` reaches."""
    dtype = np.result_type(np.uint8, *gather(images.dtype if len(images) else np.uint8))
    if dtype.name in ("uint8", "uint16"):
        return dtype.name
    return "float" if dtype.kind == "f" else "integer"


def _largest_magnitude(images: Array, weights: np.ndarray | None) -> float:
    images, _ = weighed(images, weights)
    parts = (chunk for _, chunk in host_chunks(images)) if isinstance(images, Subset) else [images]
    return max((abs(end) for part in parts if len(part) for end in extremes(part)), default=0.0)


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """Each image is stretched to [0, 1] ("paper") or divided by `scale`. Then `mean` is taken
    off, and the result multiplied by `gain`."""

    kind: str = "none"
    mean: Array | None = None  # one value a pixel and channel, flat
    scale: float = 1.0
    gain: Array | None = None  # likewise
    takes_photos: bool = False  # then `scale` is white, and follows the range of the images
    pixel_type: str | None = None  # of the training photos; later ones of it have their white

    @classmethod
    def fit(
        cls,
        kind: object,
        images: Array,
        weights: np.ndarray | None = None,
        gather: Callable[[Any], list[Any]] = lambda own: [own],
        add_up: Callable[[Array, np.ndarray | None], np.ndarray] = stretched_sum,
    ) -> Preprocessing:
        """Measured on the training images of all the ranks that `gather` reaches."""
        kind = checks.one_of("preprocess", kind, KINDS)
        if kind == "none":
            return cls()
        if kind == "scale":
            return cls(kind, scale=max(gather(_largest_magnitude(images, weights))) or 1.0)
        count = sum(gather(len(images) if weights is None else weights.sum()))
        return cls(kind, mean=sum(gather(add_up(images, weights))) / count)

    @classmethod
    def for_photos(cls, shape: tuple[int, ...], mean: Any, deviation: Any) -> Preprocessing:
        """From each channel's mean and deviation, on a scale of 0 to 1."""
        gain = np.reciprocal(deviation, dtype=float)
        mean, gain = (np.broadcast_to(values, shape).flatten() for values in (mean, gain))
        return cls("scale", mean, BYTE, gain, takes_photos=True)

    @classmethod
    def for_features(
        cls, rows: Array, weights: np.ndarray | None, total: Callable[[Any], Any]
    ) -> Preprocessing:
        """What "paper" means for features: centred, and under one scale for all.

        `total` sums over the ranks.
        """
        shares = np.ones(len(rows)) if weights is None else weights

        def mean_of(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            own = np.zeros(rows.shape[-1])
            for span, chunk in host_chunks(rows):
                own += shares[span] @ function(chunk.reshape(len(chunk), -1).astype(np.float64))
            return np.asarray(total(own) / total(shares.sum()))

        mean = mean_of(np.asarray)
        spread = float(np.sqrt(mean_of(lambda chunk: (chunk - mean) ** 2).mean())) or 1.0
        return cls("scale", mean / spread, spread)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In the pickles of earlier releases, only photos had a gain."""
        vars(self).update({"takes_photos": state.get("gain") is not None} | state)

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
