"""Fully connected layers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...support import checks
from ...support.arrays import Array, matmul
from ..lowering import Graph, WeightedLayer
from ..nodes import BilinearNode, Shape, Weights
from .activation import relu_if


def _rows(images: Array) -> Array:
    return images.reshape(len(images), -1)


@dataclass(frozen=True, kw_only=True)
class Linear(BilinearNode):
    units: int

    @property
    def out_shape(self) -> Shape:
        return 1, 1, self.units

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.units, self.inputs

    @property
    def has_factors(self) -> bool:
        return True

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return (matmul(_rows(inputs[0]), weights.weight.T) + weights.bias)[:, None, None]

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        result = self.forward(direction, inputs)
        return result + self.forward(Weights(weights.weight, 0), moved) if moved else result

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [matmul(_rows(cotangent), weights.weight).reshape(inputs[0].shape)]

    def image_gradients(self, inputs: Sequence[Array], cotangent: Array) -> Weights:
        return Weights(_rows(cotangent)[:, :, None] * self.patches(inputs), _rows(cotangent))

    def patches(self, inputs: Sequence[Array]) -> Array:
        return _rows(inputs[0])[:, None]


@dataclass(frozen=True)
class Dense(WeightedLayer):
    """A fully connected layer of so many `units`, over its input flattened as (height, width,
    channels). A ReLU follows, unless `relu` is false or it is the network's last layer."""

    units: int
    _: KW_ONLY
    relu: bool = True

    def __post_init__(self) -> None:
        self._set("units", checks.integer("Dense units", self.units, 1))
        self._set("relu", checks.flag("Dense relu", self.relu))

    def lower(self, graph: Graph, source: int) -> int:
        output = graph.add(Linear, "dense", source, units=self.units, names=self.names)
        return relu_if(self.relu, graph, output)
