"""Arithmetic with constants, and all that joins two branches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ....nn.layers import (
    Scale,
)
from ....nn.nodes import IMAGES
from ..layout import Value
from ..steps import Join, ModuleStep, Quotient
from .call import Call, reads
from .channelwise import by_channel, scale


def _lined_up(call: Call, smaller: Value, larger: Value) -> Value:
    """A branch that has been reshaped, as an ECA block's is, gets the other side's axes back."""
    if smaller.lines_up_with(larger):
        return smaller
    pairs = list(zip(smaller.lengths, larger.lengths, larger.axes, strict=False))
    if len(smaller.axes) == len(larger.axes) and all(own in (1, other) for own, other, _ in pairs):
        axes = tuple(axis if own > 1 else "" for own, _, axis in pairs)
        height, width, channels = (larger.sizes[k] if k in "".join(axes) else 1 for k in "hwc")
        like = replace(smaller, shape=(height, width, channels), axes=axes)
        if smaller.is_channels_first and like.is_channels_first and not larger.is_flattened:
            return call.add_reshape(smaller, like)
    raise ValueError("its two sides are not laid out alike")


def _joined(call: Call, join: Join, first: Value, second: Value) -> Value:
    # Of two of one size, the earlier keeps its axes.
    larger, smaller = sorted((first, second), key=lambda x: (-math.prod(x.shape), x.step))
    lined_up = _lined_up(call, smaller, larger)
    if join is not Join.PRODUCT and lined_up.shape != larger.shape:
        raise ValueError("its two sides differ in shape")
    return call.add(join, larger, lined_up)


@reads("add")
def _add(call: Call, x: Any, other: Any, alpha: float = 1) -> Value:
    if alpha != 1:
        raise ValueError("its alpha must be 1")
    if not isinstance(x, Value):
        x, other = other, x
    if isinstance(other, Value):
        return _joined(call, Join.SUM, x, other)
    return scale(call, x, bias=other)


@reads("sub")
def _subtract(call: Call, x: Any, other: Any, alpha: float = 1) -> Value:
    if isinstance(other, Value):
        return _add(call, x, scale(call, other, weight=-1), alpha)
    if alpha != 1:
        raise ValueError("its alpha must be 1")
    if call.state.trains(other):  # which a mean cannot
        return scale(call, scale(call, x, weight=-1, bias=other), weight=-1)
    return scale(call, x, mean=other)


@reads("rsub")
def _subtract_from(call: Call, x: Value, other: Any, alpha: float = 1) -> Value:
    return _subtract(call, other, x, alpha)


@reads("mul")
def _multiply(call: Call, x: Any, other: Any) -> Value:
    if not isinstance(x, Value):
        x, other = other, x
    if isinstance(other, Value):
        return _joined(call, Join.PRODUCT, x, other)
    return x if isinstance(other, int | float) and other == 1 else scale(call, x, weight=other)


@reads("addcmul")
def _add_product(call: Call, addend: Any, first: Any, second: Any, factor: float = 1) -> Value:
    if isinstance(first, Value) or isinstance(second, Value):
        product = _multiply(call, _multiply(call, first, second), factor)
        return _add(call, product, addend)
    raise ValueError("one of its factors must depend on the images")


def _without_epsilon(call: Call, divisor: Value, x: Value) -> tuple[Value, float]:
    """A number that is added to a divisor needs no layer of its own."""
    last = call.action_of(divisor.step)
    if isinstance(last, Scale) and last.names and last.names.bias and len(last.names.uses) == 1:
        epsilon = call.state.number(last.names.bias)
        if epsilon is not None and epsilon >= 0 and call.input_of(divisor).step != x.step:
            return call.input_of(divisor), epsilon
    return divisor, 0.0


@reads("div")
def _divide(call: Call, x: Any, other: Any, rounding: str | None = None) -> Value:
    if rounding:
        raise ValueError("it rounds")
    if not isinstance(x, Value):
        raise ValueError("it divides a constant by the images")
    if isinstance(other, Value):
        divisor, epsilon = _without_epsilon(call, other, x)
        return call.add(Quotient(epsilon), x, _lined_up(call, divisor, x))
    if not call.state.trains(other):
        return _multiply(call, x, 1 / other)
    # Nodes are linear in their weights. So a divisor that trains is a branch, which gives 0·x + it.
    x, views = by_channel(call, x, weight=0, bias=other)
    return call.add(Quotient(0.0), x, call.add(Scale(names=call.names(0.0, **views)), x))


def _members(steps: list[ModuleStep], step: int) -> tuple[int, ...]:
    """Of a concatenation, through those within it."""
    if step == IMAGES or steps[step].action is not Join.CONCATENATION:
        return (step,)
    return tuple(member for part in steps[step].inputs for member in _members(steps, part))


@reads("cat concat concatenate")
def _concatenate(call: Call, parts: Sequence[Any], axis: int) -> Value:
    if not all(isinstance(part, Value) for part in parts):
        raise ValueError("it joins a constant to the images")
    first: Value = parts[0]
    if len(parts) == 1:
        return first
    axes = [each.replace("c", "") for each in first.axes]
    axes[axis] = "c" + axes[axis]
    if first.is_flattened or not all(
        part.has_axes(axes) and part.shape[:2] == first.shape[:2] for part in parts
    ):
        raise ValueError("it must join channels, of one height and width")
    height, width, _ = first.shape
    shape = height, width, sum(part.shape[2] for part in parts)

    # A DenseNet joins all earlier outputs anew, where a network joins one more to the last join.
    joins = (k for k, step in enumerate(call.steps) if step.action is Join.CONCATENATION)
    earlier = {_members(call.steps, join): join for join in joins}
    for count in range(len(parts), 1, -1):
        members = tuple(each for part in parts[:count] for each in _members(call.steps, part.step))
        if members in earlier:
            parts = [replace(first, step=earlier[members]), *parts[count:]]
            break
    joined = call.add(Join.CONCATENATION, *parts) if len(parts) > 1 else parts[0]
    return replace(joined, shape=shape, axes=tuple(axes))
