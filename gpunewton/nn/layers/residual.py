"""The sum of two branches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...support import checks
from ...support.arrays import Array
from ..lowering import Graph, Layer, describe_shape
from ..nodes import PlainNode, Weights
from .activation import relu_if
from .branches import checked_branch


@dataclass(frozen=True, kw_only=True)
class Sum(PlainNode):
    @property
    def is_straight(self) -> bool:
        return True

    @property
    def is_sum(self) -> bool:
        return True

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return inputs[0] + inputs[1]

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return moved[0] + moved[1]

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [cotangent, cotangent]


@dataclass(frozen=True)
class Residual(Layer):
    """body(x) + shortcut(x) for two lists of layers, where an empty shortcut is x itself.

    A ReLU follows, unless `relu` is false.
    """

    body: Sequence[Layer]
    shortcut: Sequence[Layer] = ()
    _: KW_ONLY
    relu: bool = True

    def __post_init__(self) -> None:
        self._set("body", checked_branch("Residual body", self.body, may_be_empty=False))
        shortcut = checked_branch("Residual shortcut", self.shortcut or (), may_be_empty=True)
        self._set("shortcut", shortcut)
        self._set("relu", checks.flag("Residual relu", self.relu))

    def lower(self, graph: Graph, source: int) -> int:
        body = graph.branch(self.body, source)
        shortcut = graph.branch(self.shortcut, source)
        if (shape := graph.shape(body)) != graph.shape(shortcut):
            raise ValueError(
                f"adds a body of {describe_shape(shape)} to a shortcut of "
                f"{describe_shape(graph.shape(shortcut))}; give it a shortcut of the body's shape"
            )
        return relu_if(self.relu, graph, graph.add(Sum, "add", body, shortcut))
