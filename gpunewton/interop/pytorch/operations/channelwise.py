"""Layers with a weight for each channel: rescalings, norms and PReLU."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from ....nn.layers import (
    Activation,
    BatchNorm,
    Flatten,
    GroupNorm,
    LayerNorm,
    Scale,
)
from ....nn.names import Names
from ..layout import Value
from .call import Call, reads

# The roles of two steps in a row that make one Scale, (x - mean)·weight + bias.
_PARTS_OF_A_SCALE = ["mean", "weight"], ["weight", "bias"], ["weight", "mean", "bias"]


def by_channel(call: Call, x: Value, **constants: Any) -> tuple[Value, dict[str, torch.Tensor]]:
    """With the constants by their roles. One for each value of an image needs a Flatten first."""
    views = {
        role: x.spread(torch.as_tensor(constant, dtype=torch.float64))
        for role, constant in constants.items()
        if constant is not None
    }
    if not x.is_flattened and any(view.ndim > 1 for view in views.values()):
        x = replace(call.add(Flatten(), x), is_flattened=True)
    if x.is_flattened:
        views = {role: view.expand(x.shape) for role, view in views.items()}
    return x, views


def _along_axis_1(x: Value, tensor: Any) -> Any:
    return None if tensor is None else tensor.view(-1, *[1] * (len(x.axes) - 2))


def scale(call: Call, x: Value, epsilon: float = 0.0, **constants: Any) -> Value:
    x, views = by_channel(call, x, **constants)
    names = call.names(epsilon, **views)
    before = call.action_of(x.step)
    is_only_reader = all(len(each.users) == 1 for each in call.node.all_input_nodes)
    if isinstance(before, Scale) and before.names and is_only_reader:
        earlier = before.names
        if [*earlier.uses, *names.uses] in _PARTS_OF_A_SCALE:
            both = Names(earlier.weight or names.weight, names.bias, earlier.mean)
            return call.add(Scale(names=both), call.input_of(x))
    return call.add(Scale(names=names), x)


@reads("native_batch_norm_legit_no_training")
def _batch_norm(
    call: Call, x: Value, gain: Any, shift: Any, mean: Any, variance: Any, _: float, epsilon: float
) -> Value:
    tensors = {"weight": gain, "bias": shift, "mean": mean, "variance": variance}
    views = {role: _along_axis_1(x, each) for role, each in tensors.items()}
    scaled = scale(call, x, epsilon, **views)
    if call.state.is_updated(mean):
        names = call.action_of(scaled.step).names
        if epsilon and 0 not in names.mean.strides:
            layer = BatchNorm(epsilon=epsilon, names=names)
            call.steps[scaled.step] = call.steps[scaled.step]._replace(action=layer)
        else:
            why = "it does not normalise each channel by itself" if epsilon else "its eps is 0"
            warnings.warn(
                f"{call.name} will keep its statistics, as in eval(): {why}", stacklevel=1
            )
    return scaled


@reads("native_batch_norm_legit native_batch_norm_legit_functional")
def _batch_statistics(call: Call, *_: Any) -> Value:
    raise ValueError("it keeps no running statistics, or does not use them")


@reads("layer_norm native_layer_norm")
def _layer_norm(
    call: Call, x: Value, sizes: Sequence[int], weight: Any, bias: Any, epsilon: float, *_: Any
) -> Value:
    channels = x.shape[2]
    covered = "".join(x.axes[-len(sizes) :])
    if covered == ("c" if channels > 1 else ""):
        weight, bias = (each if each is None else each.reshape(-1) for each in (weight, bias))
        return call.add(LayerNorm(epsilon=epsilon, names=call.names(weight=weight, bias=bias)), x)
    if "".join(x.axes).replace("n", "") == covered and weight is None and bias is None:
        return call.add(GroupNorm(1, epsilon=epsilon, names=Names()), x)
    raise ValueError("it must normalise each pixel's channels, or have no weights")


@reads("group_norm")
def _group_norm(
    call: Call, x: Value, groups: int, weight: Any, bias: Any, epsilon: float, *_: Any
) -> Value:
    if not x.has_images_first or not x.has_channels_on(1):
        raise ValueError("its groups are not groups of channels")
    names = call.names(weight=weight, bias=bias)
    return call.add(GroupNorm(groups, epsilon=epsilon, names=names), x)


@reads("prelu")
def _prelu(call: Call, x: Value, slopes: Any) -> Value:
    per_channel = slopes.numel() > 1
    x, views = by_channel(call, x, weight=_along_axis_1(x, slopes) if per_channel else slopes)
    return call.add(Activation("prelu", per_channel=per_channel, names=call.names(0.0, **views)), x)
