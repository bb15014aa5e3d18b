"""A leaky ReLU whose slopes train."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...support.arrays import Array
from ...support.formulas import where
from ..names import Names, Parameter, Use
from ..nodes import PlainNode, Weights


@dataclass(frozen=True, kw_only=True)
class LearnedLeak(PlainNode):
    """x above zero, and else weight·x. It names no bias, but the folded weights have one."""

    start: float
    per_channel: bool

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return (self.out_channels,)

    @property
    def is_bilinear(self) -> bool:
        return True

    def _own_names(self) -> Names:
        if self.per_channel:
            return Names(self._own("weight", self.weight_shape))
        return Names(Use(Parameter(f"{self.name}.weight", (1,)), self.weight_shape, (0,)))

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return self.transpose(weights, inputs, inputs[0])[0] + weights.bias

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        result = direction.weight * where(inputs[0] > 0, 0, inputs[0]) + direction.bias
        return result + self.transpose(weights, inputs, moved[0])[0] if moved else result

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [where(inputs[0] > 0, cotangent, weights.weight * cotangent)]

    def image_gradients(self, inputs: Sequence[Array], cotangent: Array) -> Weights:
        weight = (cotangent * where(inputs[0] > 0, 0, inputs[0])).sum(axis=(1, 2))
        return Weights(weight, cotangent.sum(axis=(1, 2)))
