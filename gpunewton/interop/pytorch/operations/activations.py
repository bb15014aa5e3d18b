"""Elementwise functions with no weights, and the softmax."""

from __future__ import annotations

from typing import Any

from ....nn.layers import Activation, Softmax
from ..layout import Value
from .call import Call, reads


@reads("relu relu6 tanh sigmoid silu mish hardswish hardsigmoid sin")
def _activation(call: Call, x: Value) -> Value:
    return call.add(Activation(call.operation), x)


@reads("leaky_relu")
def _leaky_relu(call: Call, x: Value, slope: float) -> Value:
    return call.add(Activation("leaky_relu", slope=slope), x)


@reads("softplus")
def _softplus(call: Call, x: Value, beta: float, threshold: float) -> Value:
    return call.add(Activation("softplus", beta=beta, threshold=min(threshold, 1e30)), x)


@reads("elu")
def _elu(call: Call, x: Value, *factors: float) -> Value:
    if set(factors) != {1}:
        raise ValueError("its alpha must be 1")
    return call.add(Activation("elu"), x)


@reads("gelu")
def _gelu(call: Call, x: Value, approximation: str) -> Value:
    return call.add(Activation("gelu_tanh" if approximation == "tanh" else "gelu"), x)


@reads("hardtanh clamp clip clamp_min")
def _clamp(call: Call, x: Value, low: Any, high: Any = None) -> Value:
    if not isinstance(low, int | float) or low != 0 or high not in (None, 6):
        raise ValueError("it must clip at 0, or at 0 and 6")
    return call.add(Activation("relu" if high is None else "relu6"), x)


@reads("softmax log_softmax")
def _softmax(call: Call, x: Value, axis: int, *_: Any) -> Value:
    others = list(x.axes)
    if "n" in others.pop(axis) or "".join(others) not in ("", "n"):
        raise ValueError("it must run over all the values of one image")
    return call.add(Softmax(log=call.operation == "log_softmax"), x)


@reads("log")
def _log(call: Call, x: Value) -> Value:
    if call.action_of(x.step) != Softmax():
        raise ValueError("a logarithm is taken only of a softmax")
    return call.add(Softmax(log=True), call.input_of(x))
