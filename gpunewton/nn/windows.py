"""The windows that a filter or a pool slides over an image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support import checks
from ..support.arrays import Array, namespace
from .lowering import MAX_ELEMENTS
from .nodes import Shape

Pair = tuple[int, int]  # for the height and the width
Size = int | Pair
_LONGEST_STEP = 2**16  # or the image's side; the kernels multiply it in 32 bits


def checked_size(name: str, value: Any, *limits: int) -> Size:
    """A number or a pair. Two equal numbers become one."""
    if not isinstance(value, list | tuple):
        return checks.integer(name, value, *limits)
    if len(value) != 2:
        raise ValueError(f"{name} must be a number or a pair of them, not {value!r}")
    first, second = (checks.integer(f"each number of {name}", part, *limits) for part in value)
    return first if first == second else (first, second)


def pair(size: Any) -> Any:
    return size if isinstance(size, tuple) else (size, size)


def _shown(sizes: Pair) -> str:
    return str(sizes[0]) if sizes[0] == sizes[1] else f"{sizes[0]}x{sizes[1]}"


@dataclass(frozen=True)
class Windows:
    sides: Pair  # of the image
    size: Pair
    stride: Pair
    before: Pair = (0, 0)  # the padding above and to the left
    after: Pair = (0, 0)
    dilation: Pair = (1, 1)
    rounds_up: bool = False  # to a last window that overhangs, if it starts before `after`

    def _count(self, axis: int) -> int:
        start_limit = self.sides[axis] + self.before[axis]
        room = start_limit + self.after[axis] - self._reach(axis)
        stride = self.stride[axis]
        if self.rounds_up and (room // stride + 1) * stride < start_limit:
            room += stride - 1
        return room // stride + 1

    def _reach(self, axis: int) -> int:
        return (self.size[axis] - 1) * self.dilation[axis] + 1

    @property
    def counts(self) -> Pair:
        return self._count(0), self._count(1)

    @property
    def needed_after(self) -> Pair:
        """The padding that the last windows reach into."""
        ends = ((self._count(k) - 1) * self.stride[k] + self._reach(k) for k in (0, 1))
        below, right = (max(0, end - self.before[k] - self.sides[k]) for k, end in enumerate(ends))
        return below, right

    @property
    def is_square(self) -> bool:
        """As the fused kernels need it."""
        same = all(first == second for first, second in (self.size, self.stride, self.before))
        is_padded_evenly = max(self.needed_after) <= self.before[0] + 1
        return same and self.dilation == (1, 1) and is_padded_evenly

    @property
    def details(self) -> list[str]:
        details = [f"{self.size[0]}x{self.size[1]}"]
        if self.stride != (1, 1):
            details.append(f"stride {_shown(self.stride)}")
        if self.before != (0, 0):
            details.append(f"padding {_shown(self.before)}")
        if self.dilation != (1, 1):
            details.append(f"dilation {_shown(self.dilation)}")
        return details

    def check(self, channels: int, pool: Pair = (1, 1)) -> None:
        height, width = map(sum, zip(self.before, self.sides, self.after, strict=True))
        if height * width * channels > MAX_ELEMENTS:
            raise ValueError(
                f"pads its input to {height:,}x{width:,}x{channels:,}, and the limit is "
                f"{MAX_ELEMENTS:,} values an image; use less padding"
            )
        if max(*self.stride, *self.dilation) > max(height, width, _LONGEST_STEP):
            raise ValueError(f"has a stride or dilation far beyond its {height}x{width} input")
        if any(count < least for count, least in zip(self.counts, pool, strict=True)):
            raise ValueError(
                f"shrinks its {self.sides[0]}x{self.sides[1]} input to nothing; "
                "use larger images, more padding, or less pooling and stride"
            )

    def out_shape(self, channels: int) -> Shape:
        return *self.counts, channels

    @property
    def padded_sides(self) -> Pair:
        height, width = map(sum, zip(self.before, self.sides, self.needed_after, strict=True))
        return height, width

    def blank(self, like: Array, channels: int, fill: float = 0.0) -> Array:
        """A padded image for each of `like`'s."""
        return namespace(like).full((len(like), *self.padded_sides, channels), fill, like.dtype)

    def inner(self, padded: Array) -> Array:
        top, left = self.before
        return padded[:, top : top + self.sides[0], left : left + self.sides[1]]

    def padded(self, images: Array, fill: float = 0.0) -> Array:
        padded = self.blank(images, images.shape[3], fill)
        self.inner(padded)[...] = images
        return padded

    def taps(self, padded: Array) -> Iterator[Array]:
        """For each place in a window, row by row, a view of the pixel that every window has
        there."""
        height, width = self.counts
        for y, x in np.ndindex(self.size):
            shifted = padded[:, y * self.dilation[0] :, x * self.dilation[1] :]
            yield shifted[:, :: self.stride[0], :: self.stride[1]][:, :height, :width]
