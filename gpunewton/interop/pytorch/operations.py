"""The steps that each of PyTorch's operations stands for.

A function here gets the operation's arguments in the order of its schema, with a `Value` for each
tensor that depends on the images.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ...nn.layers import (
    Activation,
    AvgPool,
    BatchNorm,
    Conv,
    Dense,
    Flatten,
    GlobalAvgPool,
    GroupNorm,
    Layer,
    LayerNorm,
    MaxPool,
    Scale,
)
from ...nn.names import Names
from ...nn.nodes import IMAGES, Shape
from .layout import Value
from .state import ModuleState
from .steps import Join, ModuleStep, Pad

OPERATIONS: dict[str, Callable[..., Value]] = {}
# In all others, only the first argument may depend on the images.
TAKE_TWO_VALUES = {"add", "addmm", "sub", "mul", "copy", "expand_as", "type_as"}
# The roles of two steps in a row that make one Scale, (x - mean)·weight + bias.
_PARTS_OF_A_SCALE = ["mean", "weight"], ["weight", "bias"], ["weight", "mean", "bias"]


def _reads(names: str) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    def register(function: Callable[..., Value]) -> Callable[..., Value]:
        OPERATIONS.update(dict.fromkeys(names.split(), function))
        return function

    return register


@dataclass(frozen=True)
class Call:
    """One operation of the graph, and the steps so far."""

    state: ModuleState
    steps: list[ModuleStep]
    node: Any
    operation: str
    name: str

    @property
    def out_sizes(self) -> list[int]:
        result = self.node.meta["val"]
        return list(result[0].shape if isinstance(result, list | tuple) else result.shape)

    @property
    def dimensions(self) -> int:
        """Of a convolution or a pool."""
        return len(self.out_sizes) - 2

    def add(self, action: Layer | Join | Pad, *inputs: Value) -> Value:
        """The result is laid out as the first input is."""
        sources = tuple(each.step for each in inputs)
        self.steps.append(ModuleStep(self.name, sources, inputs[0].shape, action))
        return replace(inputs[0], step=len(self.steps) - 1)

    def add_sliding(self, action: Layer | Pad, x: Value) -> Value:
        axes = x.check_planes(self.dimensions)
        _, channels, *sides = self.out_sizes
        height, width = [1, *sides][-2:]
        return replace(self.add(action, x), shape=(height, width, channels), axes=tuple(axes))

    def names(self, epsilon: float = 0.0, **tensors: torch.Tensor | None) -> Names:
        """Of tensors by their roles, each in its node's order."""
        uses = {role: self.state.use(each) for role, each in tensors.items() if each is not None}
        return Names(**uses, epsilon=epsilon)

    def pair(self, sizes: Sequence[int], of_a_signal: int) -> tuple[int, int]:
        return (of_a_signal, sizes[0]) if self.dimensions == 1 else (sizes[0], sizes[-1])

    def pool_sizes(self, size: Any, stride: Any, padding: Any) -> list[tuple[int, int]]:
        return [self.pair(size, 1), self.pair(stride or size, 1), self.pair(padding, 0)]

    def action_of(self, step: int) -> Any:
        return None if step == IMAGES else self.steps[step].action

    def input_of(self, x: Value) -> Value:
        """Of the step that computes it, laid out alike."""
        step = self.steps[x.step]
        return replace(x, step=step.inputs[0], shape=step.in_shape)


# Operations that compute nothing


@_reads("clone contiguous alias")
def _same(call: Call, x: Value, *_: Any) -> Value:
    return x


@_reads("to to_copy type_as")
def _cast(call: Call, x: Value, *_: Any) -> Value:
    if not call.node.meta["val"].is_floating_point():
        raise ValueError("it rounds to whole numbers")
    return x


@_reads("copy")
def _copy(call: Call, replaced: Any, x: Any, *_: Any) -> Value:
    if not (isinstance(x, Value) and isinstance(replaced, Value) and x.shape == replaced.shape):
        raise ValueError("it overwrites values")
    return x


@_reads("getitem")
def _first_result(call: Call, x: Value, index: int) -> Value:
    if index:
        raise ValueError("it uses the indices of maxima, or the statistics of a norm")
    return x


@_reads("view unsafe_view reshape flatten unflatten squeeze unsqueeze slice select")
def _reshape(call: Call, x: Value, *_: Any) -> Value:
    if math.prod(call.out_sizes) != math.prod(x.sizes.values()):
        raise ValueError("it takes only a part of its input")
    return x.reshaped(call.out_sizes)


@_reads("permute")
def _permute(call: Call, x: Value, order: Sequence[int]) -> Value:
    return x.permuted(order)


@_reads("transpose t")
def _transpose(call: Call, x: Value, first: int = 0, second: int = 1) -> Value:
    order = list(range(len(x.axes)))
    order[first], order[second] = order[second], order[first]
    return x.permuted(order)


@_reads("expand expand_as")
def _expand(call: Call, x: Value, *_: Any) -> Value:
    if any(user.target is not torch.ops.aten.mul.Tensor for user in call.node.users):
        return _reshape(call, x)
    return x


# Layers with weights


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


@_reads("conv1d conv2d")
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


@_reads("convolution")
def _convolution(call: Call, x: Value, *arguments: Any) -> Value:
    *sizes, is_transposed, _, groups = arguments
    if is_transposed or call.dimensions > 2:
        raise ValueError("it is transposed, or has more than two dimensions")
    return _conv(call, x, *sizes, groups)


@_reads("linear")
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


@_reads("matmul mm")
def _matmul(call: Call, x: Value, matrix: Any) -> Value:
    if matrix.ndim != 2:
        raise ValueError("its second factor must be a matrix")
    return _linear(call, x, matrix.T)


@_reads("addmm")
def _addmm(call: Call, bias: Any, x: Any, matrix: Any, *factors: float) -> Value:
    if set(factors) != {1} or isinstance(bias, Value) or isinstance(matrix, Value):
        raise ValueError("it must be a bias plus the rows times a matrix")
    return _linear(call, x, matrix.T, bias)


def _scale(call: Call, x: Value, epsilon: float = 0.0, **constants: Any) -> Value:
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
    names = call.names(epsilon, **views)
    before = call.action_of(x.step)
    is_only_reader = all(len(each.users) == 1 for each in call.node.all_input_nodes)
    if isinstance(before, Scale) and before.names and is_only_reader:
        earlier = before.names
        if [*earlier.uses, *names.uses] in _PARTS_OF_A_SCALE:
            both = Names(earlier.weight or names.weight, names.bias, earlier.mean)
            return call.add(Scale(names=both), call.input_of(x))
    return call.add(Scale(names=names), x)


@_reads("native_batch_norm_legit_no_training")
def _batch_norm(
    call: Call, x: Value, gain: Any, shift: Any, mean: Any, variance: Any, _: float, epsilon: float
) -> Value:
    tensors = {"weight": gain, "bias": shift, "mean": mean, "variance": variance}
    sizes = -1, *[1] * (len(x.axes) - 2)
    along_axis_1 = {role: each.view(sizes) for role, each in tensors.items() if each is not None}
    scaled = _scale(call, x, epsilon, **along_axis_1)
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


@_reads("native_batch_norm_legit native_batch_norm_legit_functional")
def _batch_statistics(call: Call, *_: Any) -> Value:
    raise ValueError("it keeps no running statistics, or does not use them")


@_reads("layer_norm native_layer_norm")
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


@_reads("group_norm")
def _group_norm(
    call: Call, x: Value, groups: int, weight: Any, bias: Any, epsilon: float, *_: Any
) -> Value:
    if not x.has_images_first or not x.has_channels_on(1):
        raise ValueError("its groups are not groups of channels")
    names = call.names(weight=weight, bias=bias)
    return call.add(GroupNorm(groups, epsilon=epsilon, names=names), x)


# Activations


@_reads("relu relu6 tanh sigmoid silu hardswish hardsigmoid")
def _activation(call: Call, x: Value) -> Value:
    return call.add(Activation(call.operation), x)


@_reads("leaky_relu")
def _leaky_relu(call: Call, x: Value, slope: float) -> Value:
    return call.add(Activation("leaky_relu", slope=slope), x)


@_reads("elu")
def _elu(call: Call, x: Value, *factors: float) -> Value:
    if set(factors) != {1}:
        raise ValueError("its alpha must be 1")
    return call.add(Activation("elu"), x)


@_reads("gelu")
def _gelu(call: Call, x: Value, approximation: str) -> Value:
    return call.add(Activation("gelu_tanh" if approximation == "tanh" else "gelu"), x)


@_reads("hardtanh clamp clip clamp_min")
def _clamp(call: Call, x: Value, low: Any, high: Any = None) -> Value:
    if not isinstance(low, int | float) or low != 0 or high not in (None, 6):
        raise ValueError("it must clip at 0, or at 0 and 6")
    return call.add(Activation("relu" if high is None else "relu6"), x)


# Pools and padding


@_reads("max_pool1d max_pool2d max_pool1d_with_indices max_pool2d_with_indices")
def _max_pool(
    call: Call, x: Value, size: Any, stride: Any, padding: Any, dilation: Any, ceil_mode: bool
) -> Value:
    if set(dilation) != {1}:
        raise ValueError("it has dilation")
    return call.add_sliding(
        MaxPool(*call.pool_sizes(size, stride, padding), ceil_mode=ceil_mode), x
    )


@_reads("avg_pool1d avg_pool2d")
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


@_reads("adaptive_avg_pool1d adaptive_avg_pool2d adaptive_max_pool1d adaptive_max_pool2d")
def _adaptive_pool(call: Call, x: Value, counts: Sequence[int]) -> Value:
    counts = call.pair(counts, 1)
    x.check_planes(call.dimensions)
    if counts == x.shape[:2] != (1, 1):
        return x
    return call.add_sliding(_pool_to(x.shape, counts, is_mean="avg" in call.operation), x)


@_reads("mean amax max")
def _reduction(call: Call, x: Value, axes: Any = None, *_: Any) -> Value:
    if isinstance(axes, torch.Tensor):
        raise ValueError("it compares two tensors")
    axes = [axes] if isinstance(axes, int) else axes or range(len(x.axes))
    reduced = "".join(x.axes[axis] for axis in axes)
    if x.is_flattened or not set(reduced) <= set("hw"):
        raise ValueError("it must run over the height and the width alone")
    height, width = (1 if letter in reduced else x.sizes[letter] for letter in "hw")
    pooled = call.add(_pool_to(x.shape, (height, width), call.operation == "mean"), x)
    return replace(pooled, shape=(height, width, x.shape[2])).reshaped(call.out_sizes)


@_reads("pad constant_pad_nd")
def _pad(call: Call, x: Value, margins: Sequence[int], *filling: Any) -> Value:
    if not any(margins):
        return x
    if not set(filling) <= {"constant", None, 0}:
        raise ValueError("it pads with something other than zeros")
    if min(margins) < 0 or any(margins[2 * call.dimensions :]):
        raise ValueError("it crops, or pads the channels")
    return call.add_sliding(Pad(*[*margins, 0, 0][:4]), x)


# Arithmetic


def _joined(call: Call, join: Join, first: Value, second: Value) -> Value:
    smaller, larger = sorted((first, second), key=lambda value: math.prod(value.shape))
    if not smaller.lines_up_with(larger):
        raise ValueError("its two sides are not laid out alike")
    if join is not Join.PRODUCT and first.shape != second.shape:
        raise ValueError("its two sides differ in shape")
    if first.shape != second.shape:
        first, second = larger, smaller
    return call.add(join, first, second)


@_reads("add")
def _add(call: Call, x: Any, other: Any, alpha: float = 1) -> Value:
    if alpha != 1:
        raise ValueError("its alpha must be 1")
    if not isinstance(x, Value):
        x, other = other, x
    if isinstance(other, Value):
        return _joined(call, Join.SUM, x, other)
    return _scale(call, x, bias=other)


@_reads("sub")
def _subtract(call: Call, x: Any, other: Any, alpha: float = 1) -> Value:
    if isinstance(other, Value):
        return _add(call, x, _scale(call, other, weight=-1), alpha)
    if alpha != 1:
        raise ValueError("its alpha must be 1")
    if call.state.trains(other):  # which a mean cannot
        return _scale(call, _scale(call, x, weight=-1, bias=other), weight=-1)
    return _scale(call, x, mean=other)


@_reads("rsub")
def _subtract_from(call: Call, x: Value, other: Any, alpha: float = 1) -> Value:
    return _subtract(call, other, x, alpha)


@_reads("mul")
def _multiply(call: Call, x: Any, other: Any) -> Value:
    if not isinstance(x, Value):
        x, other = other, x
    if isinstance(other, Value):
        return _joined(call, Join.PRODUCT, x, other)
    return x if isinstance(other, int | float) and other == 1 else _scale(call, x, weight=other)


@_reads("div")
def _divide(call: Call, x: Value, other: Any, rounding: str | None = None) -> Value:
    if rounding:
        raise ValueError("it rounds")
    return _multiply(call, x, call.state.computed("reciprocal", lambda each: 1 / each, other))


def _members(steps: list[ModuleStep], step: int) -> tuple[int, ...]:
    """Of a concatenation, through those within it."""
    if step == IMAGES or steps[step].action is not Join.CONCATENATION:
        return (step,)
    return tuple(member for part in steps[step].inputs for member in _members(steps, part))


@_reads("cat concat concatenate")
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
