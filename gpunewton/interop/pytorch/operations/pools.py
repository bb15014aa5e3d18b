"""Pools, other reductions, and padding."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import torch

from ....nn.layers import (
    AvgPool,
    GlobalAvgPool,
    Layer,
    MaxPool,
    Reduce,
)
from ....nn.nodes import Shape
from ..layout import Value
from ..steps import Pad
from .call import Call, reads


@reads("max_pool1d max_pool2d max_pool1d_with_indices max_pool2d_with_indices")
def _max_pool(
    call: Call, x: Value, size: Any, stride: Any, padding: Any, dilation: Any, ceil_mode: bool
) -> Value:
    if set(dilation) != {1}:
        raise ValueError("it has dilation")
    return call.add_sliding(
        MaxPool(*call.pool_sizes(size, stride, padding), ceil_mode=ceil_mode), x
    )


@reads("avg_pool1d avg_pool2d")
def _avg_pool(
    call: Call,
    x: Value,
    size: Any,
    stride: Any,
    padding: Any,
    ceil_mode: bool,
    counts_padding: bool,
    divisor: int | None = None,
) -> Value:
    if divisor:
        raise ValueError("it has a divisor of its own")
    sizes = call.pool_sizes(size, stride, padding)
    counts_padding = counts_padding or not any(padding)
    pool = AvgPool(*sizes, ceil_mode=ceil_mode, count_include_pad=counts_padding)
    return call.add_sliding(pool, x)


def _pool_to(shape: Shape, counts: Sequence[int], is_mean: bool) -> Layer:
    """As an adaptive pool places its windows."""
    if is_mean and tuple(counts) == (1, 1):
        return GlobalAvgPool()
    sizes = []
    strides = []
    for side, count in zip(shape, counts, strict=False):
        starts = [k * side // count for k in range(count)]
        ends = [-(-(k + 1) * side // count) for k in range(count)]
        stride = starts[1] if count > 1 else ends[0]
        alike = [(k * stride, k * stride + ends[0]) for k in range(count)]
        if not stride or alike != list(zip(starts, ends, strict=True)):
            raise ValueError(f"its windows on an input of {shape[0]}x{shape[1]} are not all alike")
        sizes.append(ends[0])
        strides.append(stride)
    return (AvgPool if is_mean else MaxPool)((sizes[0], sizes[1]), (strides[0], strides[1]))


@reads("adaptive_avg_pool1d adaptive_avg_pool2d adaptive_max_pool1d adaptive_max_pool2d")
def _adaptive_pool(call: Call, x: Value, counts: Sequence[int]) -> Value:
    counts = call.pair(counts, 1)
    x = call.planes(x)
    if counts == x.shape[:2] != (1, 1):
        return x
    return call.add_sliding(_pool_to(x.shape, counts, is_mean="avg" in call.operation), x)


def _reduced_letters(x: Value, axes: Any) -> set[str]:
    axes = [axes] if isinstance(axes, int) else axes or range(len(x.axes))
    letters = {letter for axis in axes for letter in x.axes[axis]}
    if x.is_flattened or "n" in letters:
        raise ValueError("it runs over the images, or over their flattened values")
    return letters


def _add_reduction(call: Call, layer: Layer, x: Value, letters: Collection[str]) -> Value:
    height, width, channels = (1 if letter in letters else x.sizes[letter] for letter in "hwc")
    return replace(call.add(layer, x), shape=(height, width, channels))


@reads("mean amax max")
def _reduction(call: Call, x: Value, axes: Any = None, *_: Any) -> Value:
    if isinstance(axes, torch.Tensor):
        raise ValueError("it compares two tensors")
    letters, is_mean = _reduced_letters(x, axes), call.operation == "mean"
    if "c" in letters and not is_mean:
        raise ValueError("it must run over the height and the width alone")
    if letters != {"c"}:
        counts = [1 if letter in letters else x.sizes[letter] for letter in "hw"]
        x = _add_reduction(call, _pool_to(x.shape, counts, is_mean), x, letters - {"c"})
    if "c" in letters:
        x = _add_reduction(call, Reduce("mean", "channels"), x, "c")
    return x.reshaped(call.out_sizes)


@reads("norm linalg_vector_norm linalg_norm")
def _length(call: Call, x: Value, order: Any = None, axes: Any = None, *_: Any) -> Value:
    """Over two axes, what linalg.norm calls the order 2 is the largest singular value."""
    is_spectral = call.operation == "linalg_norm" and order == 2 and len(axes or x.axes) > 1
    if order not in (None, 2, "fro") or is_spectral:
        raise ValueError("it must be the root of a sum of squares")
    letters = _reduced_letters(x, axes)
    pixels = {letter for letter in "hw" if x.sizes[letter] > 1}
    if letters - {"c"} not in (set(), pixels):
        raise ValueError("it must run over the channels, or over both the height and the width")
    over_pixels = letters - {"c"} == pixels and letters != {"c"}
    if over_pixels:
        x = _add_reduction(call, Reduce("norm", "pixels"), x, "hw")
    if "c" in letters or not over_pixels:
        x = _add_reduction(call, Reduce("norm", "channels"), x, "c")
    return x.reshaped(call.out_sizes)


@reads("pad constant_pad_nd")
def _pad(call: Call, x: Value, margins: Sequence[int], *filling: Any) -> Value:
    if not any(margins):
        return x
    if not set(filling) <= {"constant", None, 0}:
        raise ValueError("it pads with something other than zeros")
    if min(margins) < 0 or any(margins[2 * call.dimensions :]):
        raise ValueError("it crops, or pads the channels")
    return call.add_sliding(Pad(*[*margins, 0, 0][:4]), x)
