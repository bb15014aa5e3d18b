"""The maximum or the mean of windows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ...support import checks
from ...support.arrays import Array, namespace
from ..lowering import Graph, Layer
from ..nodes import PlainNode, Shape, Weights
from ..windows import Size, Windows, checked_size, pair

MAX_POOL = 181  # a pooling choice is stored in 16 bits


@dataclass(frozen=True, kw_only=True)
class Pooling(PlainNode):
    """Each output is its window's pixels, weighted by shares."""

    windows: Windows
    mean: bool
    counts_padding: bool = True

    @property
    def is_straight(self) -> bool:
        return True

    @property
    def out_shape(self) -> Shape:
        return self.windows.out_shape(self.in_shapes[0][2])

    @property
    def details(self) -> list[str]:
        size, *others = self.windows.details
        return [f"{'mean' if self.mean else 'max'} of {size}", *others]

    def divisors(self, xp: Any = np) -> Array:
        """Of a mean, (height, width, 1). What a window has beyond the padding never counts."""
        windows = self.windows
        counted = []
        for axis, count in enumerate(windows.counts):
            starts = xp.arange(count) * windows.stride[axis] - windows.before[axis]
            margin = windows.before[axis] * self.counts_padding
            ends = xp.minimum(starts + windows.size[axis], windows.sides[axis] + margin)
            counted.append(ends - xp.maximum(starts, -margin))
        return counted[0][:, None, None] * counted[1][:, None]

    def _largest(self, padded: Array) -> Array:
        taps = self.windows.taps(padded)
        largest = next(taps)
        for tap in taps:
            largest = namespace(tap).maximum(largest, tap)
        return largest

    def _shares(self, images: Array) -> Iterator[Array]:
        """For each place in a window. Of equal maxima, the first takes all."""
        xp = namespace(images)
        if self.mean:
            yield from [(1 / self.divisors(xp)).astype(images.dtype)] * math.prod(self.windows.size)
            return
        padded = self.windows.padded(images, -np.inf)
        largest = self._largest(padded)
        is_open = xp.ones(largest.shape, bool)
        for tap in self.windows.taps(padded):
            wins = is_open & (tap == largest)
            is_open = is_open ^ wins
            yield wins

    def _pooled(self, images: Array, values: Array) -> Array:
        taps = self.windows.taps(self.windows.padded(values))
        return sum(share * tap for share, tap in zip(self._shares(images), taps, strict=True))

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        if self.mean:
            return self._pooled(inputs[0], inputs[0])
        return self._largest(self.windows.padded(inputs[0], -np.inf))

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return self._pooled(inputs[0], moved[0])

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        padded = self.windows.blank(cotangent, self.out_channels)
        for share, tap in zip(self._shares(inputs[0]), self.windows.taps(padded), strict=True):
            tap += share * cotangent
        return [self.windows.inner(padded)]


def add_pool(
    graph: Graph, source: int, windows: Windows, mean: bool, counts_padding: bool = True
) -> int:
    windows.check(graph.shape(source)[2])
    rounded_down = replace(windows, rounds_up=False)
    if rounded_down.counts == windows.counts:
        windows = rounded_down
    return graph.add(
        Pooling, "pool", source, windows=windows, mean=mean, counts_padding=counts_padding
    )


@dataclass(frozen=True)
class Pool(Layer):
    size: Size
    stride: Size | None = None
    padding: Size = 0
    _: KW_ONLY
    ceil_mode: bool = False

    def __post_init__(self) -> None:
        kind = type(self).__name__
        self._set("size", checked_size(f"{kind} size", self.size, 1, MAX_POOL))
        stride = self.size if self.stride is None else self.stride
        self._set("stride", checked_size(f"{kind} stride", stride, 1))
        self._set("padding", checked_size(f"{kind} padding", self.padding, 0))
        for padding, size in zip(pair(self.padding), pair(self.size), strict=True):
            checks.integer(f"{kind} padding", padding, 0, size // 2)  # so that no window is empty
        self._set("ceil_mode", checks.flag(f"{kind} ceil_mode", self.ceil_mode))

    def windows(self, shape: Shape) -> Windows:
        padding = pair(self.padding)
        sizes = shape[:2], pair(self.size), pair(self.stride), padding, padding
        return Windows(*sizes, rounds_up=self.ceil_mode)


@dataclass(frozen=True)
class MaxPool(Pool):
    """The largest value of each window. Padding never wins, and the first of equal values does.

    `size`, `stride` (by default the size) and `padding` are numbers or pairs, (height, width).
    With `ceil_mode` the number of windows rounds up, as in PyTorch.
    """

    def lower(self, graph: Graph, source: int) -> int:
        return add_pool(graph, source, self.windows(graph.shape(source)), mean=False)


@dataclass(frozen=True)
class AvgPool(Pool):
    """The mean of each window. Its arguments are `MaxPool`'s.

    Padding counts as zeros, unless `count_include_pad` is false.
    """

    _: KW_ONLY
    count_include_pad: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        counts = checks.flag("AvgPool count_include_pad", self.count_include_pad)
        self._set("count_include_pad", counts)

    def lower(self, graph: Graph, source: int) -> int:
        windows = self.windows(graph.shape(source))
        return add_pool(graph, source, windows, mean=True, counts_padding=self.count_include_pad)


@dataclass(frozen=True)
class GlobalAvgPool(Layer):
    """The mean of each channel over the whole image."""

    def lower(self, graph: Graph, source: int) -> int:
        sides = graph.shape(source)[:2]
        return add_pool(graph, source, Windows(sides, sides, (1, 1)), mean=True)
