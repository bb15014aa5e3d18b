"""From stored pixels to the network's input. It is applied a chunk at a time, so that the images
themselves stay as they came."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import checks
from .arrays import Array, namespace, spans, to_host
from .team import Team

KINDS = ("paper", "scale", "none")
_CHUNK_VALUES = 2**16


def _min_max(rows: Array, dtype: Any) -> Array:
    """Each row stretched to [0, 1]; a constant row becomes zeros."""
    # Wider pixels are subtracted at their own precision, or a large offset would swallow them.
    rows = rows.astype(np.promote_types(rows.dtype, dtype))
    low = rows.min(axis=1, keepdims=True)
    spread = rows.max(axis=1, keepdims=True) - low
    rows -= low
    rows /= spread + (spread == 0)
    return rows.astype(dtype, copy=False)


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """ "paper": min-max per image, less `mean`. "scale": divided by `scale`. "none": as it is."""

    kind: str = "none"
    mean: Array | None = None  # one value a pixel and channel, flat
    scale: float = 1.0

    @classmethod
    def fit(cls, kind: object, images: Array, team: Team) -> Preprocessing:
        """Measured on the training images of all ranks."""
        kind = checks.one_of("preprocess", kind, KINDS)
        if kind == "none":
            return cls()
        if kind == "scale":
            ends = [to_host(images.min()), to_host(images.max())] if len(images) else [0]
            largest = max(team.gather(max(abs(float(end)) for end in ends)))
            return cls(kind, scale=largest or 1.0)
        length = int(np.prod(images.shape[1:]))
        total = namespace(images).zeros(length, np.float64)
        for span in spans(len(images), max(1, _CHUNK_VALUES // length)):
            total += _min_max(images[span].reshape(-1, length), np.float64).sum(axis=0)
        return cls(kind, mean=sum(team.gather(to_host(total))) / sum(team.gather(len(images))))

    def with_mean(self, convert: Any) -> Preprocessing:
        return self if self.mean is None else replace(self, mean=convert(self.mean))

    def apply(self, rows: Array, dtype: np.dtype) -> Array:
        """`rows` is (images, values), and is left unchanged."""
        if self.kind == "paper":
            rows = _min_max(rows, dtype)
            rows -= self.mean
            return rows
        if self.kind == "scale":
            rows = rows.astype(np.promote_types(rows.dtype, dtype), copy=False) / self.scale
        return namespace(rows).ascontiguousarray(rows, dtype=dtype)
