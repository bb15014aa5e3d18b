"""Each plain node as ONNX operators, on channels-first images."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..nn.layers.activation import Elementwise
from ..nn.layers.concat import Joined
from ..nn.layers.conv import Convolution
from ..nn.layers.dense import Linear
from ..nn.layers.flatten import Flattened
from ..nn.layers.gate import Divided, Gated
from ..nn.layers.norms import Channelwise
from ..nn.layers.pools import Pooling
from ..nn.layers.prelu import LearnedLeak
from ..nn.layers.reduce import Length, Mean, Reduction
from ..nn.layers.reshape import Reshaped
from ..nn.layers.residual import Sum
from ..nn.layers.softmax import Shares
from ..nn.nodes import Node, Weights
from ..nn.windows import Windows

_OPERATORS = {
    "relu": "Relu",
    "elu": "Elu",
    "tanh": "Tanh",
    "sigmoid": "Sigmoid",
    "hardswish": "HardSwish",
    "sin": "Sin",
}


class Builder:
    """Its methods take and return the names of values."""

    def __init__(self, onnx: Any) -> None:
        self._onnx = onnx
        self._numbers = itertools.count()
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def constant(self, name: str, values: Any, dtype: Any = np.float32) -> str:
        array = np.array(values, dtype, order="C")
        self.constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name

    def unnamed(self, values: Any, dtype: Any = np.float32) -> str:
        return self.constant(f"constant{len(self.constants)}", values, dtype)

    def branch(self, build: Callable[[], str], element_type: int) -> Any:
        """A subgraph of the nodes that `build` adds. It may read any earlier value."""
        outer, self.nodes = self.nodes, []
        output = self._onnx.helper.make_tensor_value_info(build(), element_type, None)
        inner, self.nodes = self.nodes, outer
        return self._onnx.helper.make_graph(inner, output.name, [], [output])

    def apply(self, operator: str, *inputs: str, **attributes: Any) -> str:
        output = f"{operator}{next(self._numbers)}"
        self.nodes.append(self._onnx.helper.make_node(operator, inputs, [output], **attributes))
        return output

    def reshaped(self, x: str, *sizes: int) -> str:
        """The sizes are those of one image."""
        return self.apply("Reshape", x, self.unnamed([0, *sizes], np.int64))

    def parameters(self, node: Node, weight: np.ndarray, bias: np.ndarray) -> tuple[str, str]:
        return self.constant(f"{node.name}.weight", weight), self.constant(
            f"{node.name}.bias", bias
        )


def _softplus(graph: Builder, x: str, beta: float, threshold: float) -> str:
    """The operator gets no positive values, whose exponential a runtime may let overflow."""
    scaled = graph.apply("Mul", x, graph.unnamed(beta))
    above_relu = graph.apply("Softplus", graph.apply("Neg", graph.apply("Abs", scaled)))
    value = graph.apply("Add", graph.apply("Relu", scaled), above_relu)
    is_linear = graph.apply("Greater", scaled, graph.unnamed(threshold))
    return graph.apply("Where", is_linear, x, graph.apply("Div", value, graph.unnamed(beta)))


def _gate_of(graph: Builder, function: str, x: str) -> str:
    """What x is multiplied by."""
    if function == "silu":
        return graph.apply("Sigmoid", x)
    if function == "mish":
        return graph.apply("Tanh", _softplus(graph, x, 1, 20))
    if function == "gelu":
        odd = graph.apply("Erf", graph.apply("Mul", x, graph.unnamed(0.5**0.5)))
    else:
        cube = graph.apply("Mul", x, graph.apply("Mul", x, x))
        inner = graph.apply("Add", x, graph.apply("Mul", cube, graph.unnamed(0.044715)))
        odd = graph.apply("Tanh", graph.apply("Mul", inner, graph.unnamed((2 / math.pi) ** 0.5)))
    return graph.apply("Mul", graph.apply("Add", odd, graph.unnamed(1)), graph.unnamed(0.5))


def _activation(graph: Builder, node: Elementwise, x: str) -> str:
    match node.function:
        case "relu6":
            return graph.apply("Clip", x, graph.unnamed(0), graph.unnamed(6))
        case "leaky_relu":
            return graph.apply("LeakyRelu", x, alpha=node.arguments[0])
        case "softplus":
            return _softplus(graph, x, *node.arguments)
        case "hardsigmoid":
            return graph.apply("HardSigmoid", x, alpha=1 / 6, beta=0.5)
        case "silu" | "mish" | "gelu" | "gelu_tanh":
            return graph.apply("Mul", x, _gate_of(graph, node.function, x))
    return graph.apply(_OPERATORS[node.function], x)


def _sliding(windows: Windows) -> dict[str, Any]:
    pads = [*windows.before, *windows.needed_after]
    return {"kernel_shape": windows.size, "strides": windows.stride, "pads": pads}


def _pool(graph: Builder, node: Pooling, x: str) -> str:
    if not node.mean:
        return graph.apply("MaxPool", x, **_sliding(node.windows))
    mean = graph.apply("AveragePool", x, count_include_pad=1, **_sliding(node.windows))
    correction = math.prod(node.windows.size) / node.divisors()[:, :, 0]
    return mean if (correction == 1).all() else graph.apply("Mul", mean, graph.unnamed(correction))


def _channelwise(graph: Builder, node: Channelwise, weights: Weights, x: str) -> str:
    if node.groups:
        height, width, channels = node.out_shape
        axes = [2] if node.per_pixel else [2, 3]
        grouped = graph.reshaped(x, node.groups, channels // node.groups, height * width)
        centred = graph.apply("Sub", grouped, graph.apply("ReduceMean", grouped, axes=axes))
        variance = graph.apply("ReduceMean", graph.apply("Mul", centred, centred), axes=axes)
        spread = graph.apply("Sqrt", graph.apply("Add", variance, graph.unnamed(node.epsilon)))
        x = graph.reshaped(graph.apply("Div", centred, spread), channels, height, width)
    weight, bias = graph.parameters(node, *(part[:, None, None] for part in weights))
    return graph.apply("Add", graph.apply("Mul", x, weight), bias)


def _reduction(graph: Builder, node: Reduction, x: str) -> str:
    operator = {Mean: "ReduceMean", Length: "ReduceL2"}[type(node)]
    return graph.apply(operator, x, axes=[2, 3] if node.over == "pixels" else [1])


def add_node(graph: Builder, node: Node, weights: Any, inputs: list[str]) -> str:
    x = inputs[0]
    match node:
        case Convolution():
            weight, bias = weights
            parameters = graph.parameters(node, weight.transpose(0, 3, 1, 2), bias)
            sliding = _sliding(node.windows) | {"dilations": node.windows.dilation}
            return graph.apply("Conv", x, *parameters, group=node.groups, **sliding)
        case Linear():
            rows = graph.apply("Flatten", graph.apply("Transpose", x, perm=[0, 2, 3, 1]))
            rows = graph.apply("Gemm", rows, *graph.parameters(node, *weights), transB=1)
            return graph.reshaped(rows, node.units, 1, 1)
        case Flattened():
            return graph.reshaped(graph.apply("Transpose", x, perm=[0, 2, 3, 1]), node.inputs, 1, 1)
        case Elementwise():
            return _activation(graph, node, x)
        case LearnedLeak():
            slopes = graph.constant(f"{node.name}.weight", weights.weight[:, None, None])
            return graph.apply("PRelu", x, slopes)
        case Reshaped():
            height, width, channels = node.shape
            return graph.reshaped(x, channels, height, width)
        case Reduction():
            return _reduction(graph, node, x)
        case Pooling():
            return _pool(graph, node, x)
        case Channelwise():
            return _channelwise(graph, node, weights, x)
        case Shares():
            rows = graph.apply("LogSoftmax" if node.log else "Softmax", graph.apply("Flatten", x))
            height, width, channels = node.out_shape
            return graph.reshaped(rows, channels, height, width)
        case Sum():
            return graph.apply("Add", *inputs)
        case Gated():
            return graph.apply("Mul", *inputs)
        case Divided():
            return graph.apply("Div", x, graph.apply("Add", inputs[1], graph.unnamed(node.epsilon)))
        case Joined():
            return graph.apply("Concat", *inputs, axis=1)
    raise ValueError(f"{node.name} has no counterpart in ONNX")
