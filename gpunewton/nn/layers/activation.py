"""Elementwise functions. Each is one formula, for its value and its slope."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache

from ...support import checks
from ...support.arrays import Array
from ...support.formulas import Rule, Vector, erf, exp, tanh, where
from ..lowering import Graph, Layer
from ..nodes import PlainNode, Weights

ValueAndSlope = tuple[Vector, Vector]


def _between(x: Vector, low: float, high: float) -> ValueAndSlope:
    """x, clipped. As in PyTorch, the slope at either end is zero. A NaN stays."""
    one = 0 * x + 1
    return where(x <= low, low, where(x >= high, high, x)), where((x > low) & (x < high), one, 0)


def _leaky(x: Vector, slope: float) -> ValueAndSlope:
    return where(x <= 0, slope * x if slope else 0, x), where(x <= 0, slope, 0 * x + 1)


def _elu(x: Vector) -> ValueAndSlope:
    grown = exp(where(x > 0, 0, x))
    return where(x > 0, x, grown - 1), grown


def _tanh(x: Vector) -> ValueAndSlope:
    value = tanh(x)
    return value, 1 - value * value


def _sigmoid(x: Vector) -> ValueAndSlope:
    """From the exponential that cannot overflow."""
    small = exp(where(x > 0, -x, x))
    larger = 1 / (1 + small)
    return where(x > 0, larger, small * larger), small * larger * larger


def _hardsigmoid(x: Vector) -> ValueAndSlope:
    clipped, slope = _between(x, -3, 3)
    return (clipped + 3) * (1 / 6), slope * (1 / 6)


def _normal_share(x: Vector) -> ValueAndSlope:
    """In C, erf takes the same exponential, which is then computed once."""
    scaled = x * 0.5**0.5
    return 0.5 + 0.5 * erf(scaled), exp(-scaled * scaled) * (2 * math.pi) ** -0.5


def _normal_share_by_tanh(x: Vector) -> ValueAndSlope:
    scale = 2 * (2 / math.pi) ** 0.5
    share, slope = _sigmoid(scale * (x + 0.044715 * x * x * x))
    return share, slope * scale * (1 + 3 * 0.044715 * x * x)


def _times_x(gate: Callable[[Vector], ValueAndSlope]) -> Callable[[Vector], ValueAndSlope]:
    def gated(x: Vector) -> ValueAndSlope:
        share, slope = gate(x)
        return x * share, share + x * slope

    return gated


FUNCTIONS: dict[str, Callable[..., ValueAndSlope]] = {
    "relu": lambda x: _leaky(x, 0.0),
    "relu6": lambda x: _between(x, 0, 6),
    "leaky_relu": _leaky,
    "elu": _elu,
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "gelu": _times_x(_normal_share),
    "gelu_tanh": _times_x(_normal_share_by_tanh),
    "silu": _times_x(_sigmoid),
    "hardswish": _times_x(_hardsigmoid),
    "hardsigmoid": _hardsigmoid,
}


@cache
def _rule(function: str, slope: float | None) -> Rule:
    def activation(x: Vector) -> ValueAndSlope:
        return FUNCTIONS[function](x) if slope is None else FUNCTIONS[function](x, slope)

    return Rule(activation)


@dataclass(frozen=True, kw_only=True)
class Elementwise(PlainNode):
    function: str
    slope: float | None = None

    @property
    def rule(self) -> Rule:
        return _rule(self.function, self.slope)

    @property
    def temporaries(self) -> int:
        return 8 * self.outputs

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return self.rule.formula(inputs[0])[0]

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return self.rule.formula(inputs[0])[1] * moved[0]

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [self.rule.formula(inputs[0])[1] * cotangent]


@dataclass(frozen=True)
class Activation(Layer):
    """An elementwise function, by its name in PyTorch.

    `name` is "relu", "relu6", "leaky_relu", "elu", "tanh", "sigmoid", "gelu", "gelu_tanh" (its
    approximation by tanh), "silu", "hardswish" or "hardsigmoid". `slope` is that of "leaky_relu"
    below zero, by default 0.01. Give the `Conv` or `Dense` before it `relu=False`.
    """

    name: str
    _: KW_ONLY
    slope: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("an Activation's name", self.name, FUNCTIONS)
        if self.name == "leaky_relu":
            slope = 0.01 if self.slope is None else self.slope
            self._set("slope", checks.number("Activation slope", slope, "(-inf, inf)"))
        elif self.slope is not None:
            raise ValueError(f"only 'leaky_relu' takes a slope, and not {self.name!r}")

    def lower(self, graph: Graph, source: int) -> int:
        return graph.add(Elementwise, f"{self.name}_", source, function=self.name, slope=self.slope)


def relu_if(wanted: bool, graph: Graph, source: int) -> int:
    return Activation("relu").lower(graph, source) if wanted else source
