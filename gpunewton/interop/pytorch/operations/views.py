"""Operations that compute nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from ..layout import Value
from .call import Call, reads

_BROADCASTING = torch.ops.aten.mul.Tensor, torch.ops.aten.div.Tensor


@reads("clone contiguous alias")
def _same(call: Call, x: Value, *_: Any) -> Value:
    return x


@reads("to to_copy type_as")
def _cast(call: Call, x: Value, *_: Any) -> Value:
    if not call.node.meta["val"].is_floating_point():
        raise ValueError("it rounds to whole numbers")
    return x


@reads("copy")
def _copy(call: Call, replaced: Any, x: Any, *_: Any) -> Value:
    if not (isinstance(x, Value) and isinstance(replaced, Value) and x.shape == replaced.shape):
        raise ValueError("it overwrites values")
    return x


@reads("getitem")
def _first_result(call: Call, x: Value, index: int) -> Value:
    if index:
        raise ValueError("it uses the indices of maxima, or the statistics of a norm")
    return x


@reads("view unsafe_view reshape flatten unflatten squeeze unsqueeze slice select")
def _reshape(call: Call, x: Value, *_: Any) -> Value:
    if math.prod(call.out_sizes) != math.prod(x.sizes.values()):
        raise ValueError("it takes only a part of its input")
    try:
        return x.reshaped(call.out_sizes)
    except ValueError:
        are_planes = call.dimensions in (1, 2) and call.out_sizes[0] == x.images
        if not (are_planes and x.is_channels_first):
            raise
    return call.add_reshape(x, x.as_planes(call.out_sizes))


@reads("permute")
def _permute(call: Call, x: Value, order: Sequence[int]) -> Value:
    return x.permuted(order)


@reads("transpose t")
def _transpose(call: Call, x: Value, first: int = 0, second: int = 1) -> Value:
    order = list(range(len(x.axes)))
    order[first], order[second] = order[second], order[first]
    return x.permuted(order)


@reads("expand expand_as")
def _expand(call: Call, x: Value, *_: Any) -> Value:
    if any(user.target not in _BROADCASTING for user in call.node.users):
        return _reshape(call, x)
    return x
