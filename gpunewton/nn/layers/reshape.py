"""The same values as an image of another shape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ...support import checks
from ...support.arrays import Array
from ..lowering import Graph, Layer, describe_shape
from ..nodes import PlainNode, Shape, Weights


def _reshaped(images: Array, shape: Shape) -> Array:
    height, width, channels = shape
    return images.transpose(0, 3, 1, 2).reshape(-1, channels, height, width).transpose(0, 2, 3, 1)


@dataclass(frozen=True, kw_only=True)
class Reshaped(PlainNode):
    shape: Shape

    @property
    def is_straight(self) -> bool:
        return True

    @property
    def out_shape(self) -> Shape:
        return self.shape

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return _reshaped(inputs[0], self.shape)

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return self.forward(weights, moved)

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [_reshaped(cotangent, self.in_shapes[0])]


@dataclass(frozen=True)
class Reshape(Layer):
    """Gives an image another `height`, `width` and number of `channels`. As in PyTorch, the values
    keep their order channel by channel, and within a channel row by row."""

    height: int
    width: int
    channels: int

    def __post_init__(self) -> None:
        for name in "height", "width", "channels":
            self._set(name, checks.integer(f"Reshape {name}", getattr(self, name), 1))

    def lower(self, graph: Graph, source: int) -> int:
        shape = self.height, self.width, self.channels
        if math.prod(shape) != math.prod(given := graph.shape(source)):
            raise ValueError(
                f"needs {math.prod(shape):,} values, and its input is {describe_shape(given)}"
            )
        return graph.add(Reshaped, "reshape", source, shape=shape)
