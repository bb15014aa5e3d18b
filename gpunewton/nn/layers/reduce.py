"""One value for all the pixels of a channel, or for all the channels of a pixel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...support import checks
from ...support.arrays import Array, namespace
from ...support.formulas import sqrt, where
from ..lowering import Graph, Layer
from ..nodes import PlainNode, Shape, Weights
from .pools import GlobalAvgPool

_AXES = {"pixels": (1, 2), "channels": (3,)}


@dataclass(frozen=True, kw_only=True)
class Reduction(PlainNode):
    over: str

    @property
    def axes(self) -> tuple[int, ...]:
        return _AXES[self.over]

    @property
    def out_shape(self) -> Shape:
        height, width, channels = self.in_shapes[0]
        return (1, 1, channels) if self.over == "pixels" else (height, width, 1)

    @property
    def details(self) -> list[str]:
        return [f"over the {self.over}"]

    def _summed(self, values: Array) -> Array:
        return values.sum(axis=self.axes, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class Mean(Reduction):
    @property
    def is_straight(self) -> bool:
        return True

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return self._summed(inputs[0]) * (self.outputs / self.inputs)

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return self.forward(weights, moved)

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        shares = cotangent * (self.outputs / self.inputs)
        return [namespace(shares).broadcast_to(shares, inputs[0].shape)]


@dataclass(frozen=True, kw_only=True)
class Length(Reduction):
    """The Euclidean norm. As in PyTorch, its derivatives are zero where it is."""

    def _inverse(self, images: Array) -> Array:
        squares = self._summed(images * images)
        return where(squares == 0, 0, 1 / sqrt(where(squares == 0, 1, squares)))

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return sqrt(self._summed(inputs[0] * inputs[0]))

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return self._summed(inputs[0] * moved[0]) * self._inverse(inputs[0])

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [inputs[0] * (cotangent * self._inverse(inputs[0]))]


@dataclass(frozen=True)
class Reduce(Layer):
    """The `function` "mean" or "norm" (Euclidean), `over` the "pixels" of each channel or the
    "channels" of each pixel."""

    function: str
    over: str

    def __post_init__(self) -> None:
        checks.one_of("Reduce function", self.function, ("mean", "norm"))
        checks.one_of("Reduce over", self.over, _AXES)

    def lower(self, graph: Graph, source: int) -> int:
        if self.function == "norm":
            return graph.add(Length, "length", source, over=self.over)
        if self.over == "pixels":
            return GlobalAvgPool().lower(graph, source)
        return graph.add(Mean, "mean", source, over=self.over)
