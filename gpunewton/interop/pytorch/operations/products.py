"""Convolutions, and products with a matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from ....nn.layers import (
    Conv,
    Dense,
    Scale,
)
from ..layout import Value
from ..steps import Pad
from .call import Call, reads


def _weighted(
    call: Call, weight: Any, bias: Any, add: Callable[[torch.Tensor, Any], Value]
) -> Value:
    """`add` makes the layer. A gain or a mask for each of its outputs becomes a Scale behind it."""
    weight, gain = call.state.factored(weight)
    if bias is not None:
        bias = bias.expand(len(weight))
    if gain is None:
        return add(weight, bias)
    return call.add(Scale(names=call.names(weight=gain, bias=bias)), add(weight, None))


def _padded(conv: Conv, pad: Pad) -> Conv:
    windows = conv.windows((1, 1, 1))
    down = windows.before[0] + pad.top, windows.after[0] + pad.bottom
    across = windows.before[1] + pad.left, windows.after[1] + pad.right
    return replace(conv, padding=(down, across))


@reads("conv1d conv2d")
def _conv(
    call: Call,
    x: Value,
    weight: Any,
    bias: Any,
    stride: Any,
    padding: Any,
    dilation: Any,
    groups: int,
) -> Value:
    if padding != "same":
        padding = 0 if padding == "valid" else call.pair(padding, 0)

    def add(weight: torch.Tensor, bias: Any) -> Value:
        filters = (weight[:, :, None] if call.dimensions == 1 else weight).permute(0, 2, 3, 1)
        count, height, width, _ = filters.shape
        layer = Conv(count, (height, width), call.pair(stride, 1), padding, relu=False)
        names = call.names(weight=filters, bias=bias)
        layer = replace(layer, groups=groups, dilation=call.pair(dilation, 1), names=names)
        if isinstance(pad := call.action_of(x.step), Pad):
            return call.add_sliding(_padded(layer, pad), call.input_of(x))
        return call.add_sliding(layer, x)

    return _weighted(call, weight, bias, add)


@reads("convolution")
def _convolution(call: Call, x: Value, *arguments: Any) -> Value:
    *sizes, is_transposed, _, groups = arguments
    if is_transposed or call.dimensions > 2:
        raise ValueError("it is transposed, or has more than two dimensions")
    return _conv(call, x, *sizes, groups)


@reads("linear")
def _linear(call: Call, x: Value, weight: Any, bias: Any = None) -> Value:
    if not x.is_rows and not x.has_channels_on(-1):
        raise ValueError("it mixes neither channels nor whole images; a Flatten may be missing")

    def add(weight: torch.Tensor, bias: Any) -> Value:
        units = len(weight)
        if x.is_rows:
            names = call.names(weight=x.unflattened(weight), bias=bias)
            step = call.add(Dense(units, relu=False, names=names), x).step
            return Value(step, (1, 1, units), ("n", "c"), x.images)
        layer = Conv(units, 1, 1, 0, relu=False, names=call.names(weight=weight, bias=bias))
        return replace(call.add(layer, x), shape=(*x.shape[:2], units), axes=(*x.axes[:-1], "c"))

    return _weighted(call, weight, bias, add)


@reads("matmul mm")
def _matmul(call: Call, x: Value, matrix: Any) -> Value:
    if matrix.ndim != 2:
        raise ValueError("its second factor must be a matrix")
    return _linear(call, x, matrix.T)


@reads("addmm")
def _addmm(call: Call, bias: Any, x: Any, matrix: Any, *factors: float) -> Value:
    if set(factors) != {1} or isinstance(bias, Value) or isinstance(matrix, Value):
        raise ValueError("it must be a bias plus the rows times a matrix")
    return _linear(call, x, matrix.T, bias)
