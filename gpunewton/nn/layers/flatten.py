"""An image as one pixel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...support.arrays import Array
from ..lowering import Graph, Layer
from ..nodes import PlainNode, Shape, Weights


@dataclass(frozen=True, kw_only=True)
class Flattened(PlainNode):
    @property
    def is_straight(self) -> bool:
        return True

    @property
    def out_shape(self) -> Shape:
        return 1, 1, self.inputs

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return inputs[0].reshape(-1, *self.out_shape)

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return self.forward(weights, moved)

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [cotangent.reshape(inputs[0].shape)]


@dataclass(frozen=True)
class Flatten(Layer):
    """Makes each value of an image a channel, in the order (height, width, channels).

    A `Dense` needs none before it. A `Scale` after one has a weight for each value.
    """

    def lower(self, graph: Graph, source: int) -> int:
        return graph.add(Flattened, "flatten", source)
