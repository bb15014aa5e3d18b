"""Elementwise functions. Each is one formula, for its value and its slope."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cache
from typing import Any

from ...support import checks
from ...support.arrays import Array
from ...support.duals import rule_of_slope
from ...support.formulas import Rule, Vector, cos, erf, exp, log1p, sin, tanh, where
from ..lowering import Graph, WeightedLayer
from ..nodes import PlainNode, Weights
from .prelu import LearnedLeak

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


def _softplus(x: Vector, beta: float, threshold: float) -> ValueAndSlope:
    """log(1 + exp(beta·x)) / beta, from the exponential that cannot overflow."""
    scaled = beta * x
    small = exp(where(scaled > 0, -scaled, scaled))
    value = where(scaled > 0, x, 0) + log1p(small) * (1 / beta)
    slope = where(scaled > 0, 1, small) / (1 + small)
    return where(scaled > threshold, x, value), where(scaled > threshold, 1, slope)


def _tanh_of_softplus(x: Vector) -> ValueAndSlope:
    """A quotient of polynomials in exp(x), which is `over / under`. Neither of these exceeds 1."""
    small = exp(where(x > 0, -x, x))
    over, under = where(x > 0, 1, small), where(x > 0, small, 1)
    part = over * (over + 2 * under)
    inverse = 1 / (part + 2 * under * under)
    return part * inverse, 4 * over * (over + under) * (under * inverse) * (under * inverse)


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
    "softplus": _softplus,
    "mish": _times_x(_tanh_of_softplus),
    "sin": lambda x: (sin(x), cos(x)),
}
# The arguments that some take, with PyTorch's defaults.
_ARGUMENTS: dict[str, dict[str, float]] = {
    "leaky_relu": {"slope": 0.01},
    "softplus": {"beta": 1.0, "threshold": 20.0},
    "prelu": {"slope": 0.25, "per_channel": False},
}
_RANGES = {"slope": "(-inf, inf)", "beta": "[1e-30, 1e30]", "threshold": "[-1e30, 1e30]"}


@cache
def _rule(function: str, arguments: tuple[float, ...]) -> Rule:
    def activation(x: Vector) -> ValueAndSlope:
        return FUNCTIONS[function](x, *arguments)

    return Rule(activation)


@dataclass(frozen=True, kw_only=True)
class Elementwise(PlainNode):
    function: str
    arguments: tuple[float, ...] = ()

    @property
    def rule(self) -> Rule:
        return _rule(self.function, self.arguments)

    @property
    def is_straight(self) -> bool:
        return rule_of_slope(self.rule) is None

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


@dataclass(frozen=True, repr=False)
class Activation(WeightedLayer):
    """An elementwise function, by its name in PyTorch. Give the `Conv` or `Dense` before it
    `relu=False`.

    `name` is "relu", "relu6", "leaky_relu", "prelu", "elu", "tanh", "sigmoid", "gelu", "gelu_tanh"
    (its approximation by tanh), "silu", "mish", "softplus", "hardswish", "hardsigmoid" or "sin".

    `slope` is that of "leaky_relu" below zero, by default 0.01. That of "prelu" trains, from 0.25
    by default, and with `per_channel` each channel has its own. "softplus" is
    log(1 + exp(`beta`·x)) / `beta`, and x itself where `beta`·x is above `threshold`. They are 1
    and 20 by default.
    """

    name: str
    _: KW_ONLY
    slope: float | None = None
    per_channel: bool | None = None
    beta: float | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("an Activation's name", self.name, [*FUNCTIONS, "prelu"])
        own = _ARGUMENTS.get(self.name, {})
        for argument, value in (own | self._given).items():
            label = f"Activation {argument}"
            if argument not in own:
                takers = (repr(name) for name, each in _ARGUMENTS.items() if argument in each)
                raise ValueError(f"{label} is for {' and '.join(takers)}, not for {self.name!r}")
            if argument in _RANGES:
                self._set(argument, checks.number(label, value, _RANGES[argument]))
            else:
                self._set(argument, checks.flag(label, value))
        if self.names is not None and not self.has_weights:
            raise ValueError(f"Activation {self.name!r} has no parameters to name")

    @property
    def _given(self) -> dict[str, Any]:
        """In the order that its formula takes them."""
        own = (each.name for each in fields(self) if each.kw_only and each.repr)
        return {name: value for name in own if (value := getattr(self, name)) is not None}

    @property
    def has_weights(self) -> bool:
        return self.name == "prelu"

    def lower(self, graph: Graph, source: int) -> int:
        if self.has_weights:
            own = {"start": self.slope, "per_channel": self.per_channel, "names": self.names}
            return graph.add(LearnedLeak, "prelu", source, **own)
        formula = {"function": self.name, "arguments": tuple(self._given.values())}
        return graph.add(Elementwise, f"{self.name}_", source, **formula)

    def __repr__(self) -> str:
        given = "".join(f", {name}={value!r}" for name, value in self._given.items())
        return f"Activation(name={self.name!r}{given})"


def relu_if(wanted: bool, graph: Graph, source: int) -> int:
    return Activation("relu").lower(graph, source) if wanted else source
