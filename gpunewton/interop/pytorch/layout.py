"""Where a PyTorch tensor keeps the images, the height, the width and the channels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from ...nn.nodes import Shape


@dataclass(frozen=True)
class Value:
    """A tensor that depends on the images.

    Each of its `axes` runs through some of "n", "h", "w" and "c", the first slowest. A letter
    whose size is 1 is left out, so that it may stand anywhere.
    """

    step: int  # that computes it
    shape: Shape
    axes: tuple[str, ...]
    images: int
    is_flattened: bool = False  # by a Flatten, so that the network has each value as a channel

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", self._without_units(self.axes))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip("nhwc", (self.images, *self.shape), strict=True))

    def _without_units(self, axes: Sequence[str]) -> tuple[str, ...]:
        return tuple("".join(letter for letter in axis if self.sizes[letter] > 1) for axis in axes)

    def has_axes(self, axes: Sequence[str]) -> bool:
        return self.axes == self._without_units(axes)

    @property
    def is_channels_first(self) -> bool:
        """Whether its values come in the order that a `Reshape` keeps."""
        is_in_order = ("".join(self.axes),) == self._without_units(["nchw"])
        return is_in_order and self.has_images_first and not self.is_flattened

    @property
    def lengths(self) -> list[int]:
        """Of its axes."""
        return [math.prod(self.sizes[letter] for letter in axis) for axis in self.axes]

    def as_planes(self, lengths: Sequence[int]) -> Value:
        """With those of (images, channels, height, width), or of a signal, which has no height."""
        _, channels, *sides = lengths
        height, width = [1, *sides][-2:]
        axes = tuple("nchw" if len(sides) == 2 else "ncw")
        return replace(self, shape=(height, width, channels), axes=axes)

    def has_channels_on(self, axis: int) -> bool:
        return self.axes[axis] == ("c" if self.shape[2] > 1 else "")

    def reshaped(self, sizes: Sequence[int]) -> Value:
        left = "".join(self.axes)
        axes = []
        for size in sizes:
            count = 0
            while math.prod(self.sizes[letter] for letter in left[:count]) < size:
                count += 1
            if math.prod(self.sizes[letter] for letter in left[:count]) != size:
                raise ValueError("it splits the images, the height, the width or the channels")
            axes.append(left[:count])
            left = left[count:]
        return replace(self, axes=tuple(axes))

    def permuted(self, order: Sequence[int]) -> Value:
        return replace(self, axes=tuple(self.axes[axis] for axis in order))

    def lines_up_with(self, larger: Value) -> bool:
        """So that broadcasting pairs the right values."""
        if len(self.axes) != len(larger.axes):
            return False
        return all(own in ("", other) for own, other in zip(self.axes, larger.axes, strict=True))

    @property
    def has_images_first(self) -> bool:
        return self.axes[:1] == self._without_units("n")

    @property
    def is_rows(self) -> bool:
        return len(self.axes) == 2 and self.has_images_first

    def unflattened(self, tensor: torch.Tensor) -> torch.Tensor:
        """A view of a tensor whose last axis has an image's values in this value's order, in which
        that axis has become the height, the width and the channels."""
        order = "".join(self.axes).replace("n", "")
        order += "".join(letter for letter in "hwc" if letter not in order)
        split = torch.unflatten(tensor, -1, [self.sizes[letter] for letter in order])
        return split.movedim([order.index(letter) - 3 for letter in "hwc"], [-3, -2, -1])

    def places(self) -> torch.Tensor:
        """For each of an image's values, its place in this value's order."""
        return self.unflattened(torch.arange(math.prod(self.shape)))

    def spread(self, constant: torch.Tensor) -> torch.Tensor:
        """A view of a constant that is broadcast to this value: with a number for each channel, or
        failing that as (height, width, channels)."""
        for axis, stride in enumerate(constant.stride()):
            if stride == 0:  # it was expanded by hand
                constant = constant.narrow(axis, 0, 1)
        varying = [axis for axis in range(-constant.ndim, 0) if constant.shape[axis] > 1]
        letters = "".join(self.axes[axis] for axis in varying if -axis <= len(self.axes))
        is_by_channel = letters in ("", "c")
        is_by_value = len(varying) == 1 and letters == "".join(self.axes).replace("n", "")
        if constant.ndim > len(self.axes) or not (is_by_channel or is_by_value):
            raise ValueError("its constant must be one number, or one for each channel or feature")
        if not is_by_channel:
            return self.unflattened(constant.reshape(-1))
        return constant.reshape(-1).expand(self.shape[2])
