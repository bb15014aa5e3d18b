"""An input times a branch of it, as in squeeze-and-excitation, or divided by one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...support import checks
from ...support.arrays import Array
from ..lowering import Graph, Layer, describe_shape
from ..nodes import PlainNode, Weights
from .branches import checked_branch


def _summed_like(values: Array, repeated: Array) -> Array:
    axes = tuple(axis for axis in (1, 2, 3) if repeated.shape[axis] == 1)
    return values.sum(axis=axes, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class Gated(PlainNode):
    """Its second input is repeated along the axes where it has one value."""

    @property
    def is_by_channel(self) -> bool:
        return self.in_shapes[1] == (1, 1, self.out_channels)

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return inputs[0] * inputs[1]

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return moved[0] * inputs[1] + inputs[0] * moved[1]

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [cotangent * inputs[1], _summed_like(cotangent * inputs[0], inputs[1])]


@dataclass(frozen=True, kw_only=True)
class Divided(PlainNode):
    """Its second input is repeated as that of `Gated` is."""

    epsilon: float

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return inputs[0] / (inputs[1] + self.epsilon)

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return (moved[0] - self.forward(weights, inputs) * moved[1]) / (inputs[1] + self.epsilon)

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        share = cotangent / (inputs[1] + self.epsilon)
        return [share, -_summed_like(share * self.forward(weights, inputs), inputs[1])]


def _lower_body(verb: str, body: Sequence[Layer], graph: Graph, source: int) -> int:
    end = graph.branch(body, source)
    shapes = graph.shape(source), graph.shape(end)
    if any(size not in (1, side) for side, size in zip(*shapes, strict=True)):
        raise ValueError(
            f"{verb} its input of {describe_shape(shapes[0])} by a body of "
            f"{describe_shape(shapes[1])}; each size of the body must be the input's, or 1"
        )
    return end


@dataclass(frozen=True)
class Gate(Layer):
    """x · body(x), for a list of layers.

    The body gives x's shape, or one value along some of its axes, such as one for each channel:
    `Gate([GlobalAvgPool(), Conv(8, 1), Conv(32, 1, relu=False), Activation("sigmoid")])`.
    """

    body: Sequence[Layer]

    def __post_init__(self) -> None:
        self._set("body", checked_branch("Gate body", self.body, may_be_empty=False))

    def lower(self, graph: Graph, source: int) -> int:
        return graph.add(Gated, "gate", source, _lower_body("multiplies", self.body, graph, source))


@dataclass(frozen=True)
class Divide(Layer):
    """x / (body(x) + `epsilon`), for a list of layers that gives a shape as a `Gate`'s does."""

    body: Sequence[Layer]
    _: KW_ONLY
    epsilon: float = 0.0

    def __post_init__(self) -> None:
        self._set("body", checked_branch("Divide body", self.body, may_be_empty=False))
        self._set("epsilon", checks.number("Divide epsilon", self.epsilon, "[0, 1e30]"))

    def lower(self, graph: Graph, source: int) -> int:
        divisor = _lower_body("divides", self.body, graph, source)
        return graph.add(Divided, "divide", source, divisor, epsilon=self.epsilon)
