"""Serves images to a device a chunk at a time. They stay in the type that they came in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.device import Device
from ..data.preprocessing import Preprocessing
from ..data.sources import ImageSource, Subset
from ..nn.losses import Targets
from ..support.arrays import Array, on_device


class Selection(NamedTuple):
    """Some images, each perhaps with its jitter and its target."""

    feed: Feed
    pixels: Array
    rows: Array = None  # of `pixels`; None for all
    jitter: Array = None
    targets: Targets | None = None

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.pixels if self.rows is None else self.rows)

    def load(self, span: slice) -> Array:
        """The network's input for a stretch of them. Call it inside `Device.run`."""
        feed = self.feed
        rows = span if self.rows is None else self.rows[span]
        inputs = feed.ends.load(self.pixels, rows, feed.preprocessing)
        if self.jitter is None:
            return inputs
        return feed.ends.augment(inputs, feed.shape, self.jitter[span])


class Batch(NamedTuple):
    own: Selection  # this rank's part, with its targets
    images: int  # of all ranks
    share: float  # of the value that it adds to

    @property
    def targets(self) -> Targets:
        assert self.own.targets
        return self.own.targets


class Feed:
    def __init__(
        self, pixels: Array, preprocessing: Preprocessing, device: Device, limit: float
    ) -> None:
        self.device = device
        self.ends = device.ends()
        self.shape = pixels.shape[1:]
        self.preprocessing = preprocessing.placed(device.asarray)
        self.source = pixels if isinstance(pixels, ImageSource) else None  # which may draw anew
        self._rows = None  # of `pixels`, where not all of them are served
        if isinstance(pixels, Subset) and on_device(pixels.whole):
            self._rows = pixels.rows
            pixels = pixels.whole
        self.pixels = device.place(pixels, limit)
        is_copy = device.xp is not np and device.holds(self.pixels) and self.pixels is not pixels
        self.device_bytes = self.pixels.nbytes if is_copy else 0

    def select(self, rows: np.ndarray | None = None) -> Selection:
        if self._rows is not None:
            rows = self._rows if rows is None else self._rows[rows]
        return Selection(self, self.pixels, rows)

    def pixels_of(self, rows: np.ndarray) -> Array:
        return self.pixels[self.select(rows).rows]

    def gather(self, rows: np.ndarray) -> Selection:
        """Such that all its host arrays can go to the device at once."""
        if self.device.holds(self.pixels):
            return self.select(rows)
        return Selection(self, self.pixels[rows])
