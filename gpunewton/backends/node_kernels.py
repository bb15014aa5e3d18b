"""Plain nodes that have kernels in C and in CUDA: activations, norms, depthwise convolutions and
gates. A family of them is one file of that name in each folder of kernels/.

Each file has a kernel for each job: "forward", "tangent" and "transpose", and with weights
"blocks", which gives each image's gradient. The derivatives read two arrays of the forward pass,
`first` and `second`: the inputs, and then what the forward kernel saved. Where a Hessian's terms do
not follow from those jobs, there is also "second"; see bends.py. Batch normalisation in training
has other kernels, and each backend its own.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ..nn.layers.activation import Elementwise
from ..nn.layers.batch_norm import GroupedNorm
from ..nn.layers.conv import Convolution
from ..nn.layers.gate import Gated
from ..nn.layers.norms import Channelwise
from ..nn.layers.prelu import LearnedLeak
from ..nn.layers.reduce import Length
from ..nn.nodes import Node, PlainNode
from ..support.arrays import Array
from .device import Device
from .operations import (
    Activated,
    Cotangents,
    Footprint,
    GradientSum,
    NodeWeights,
    Operation,
    Trace,
    row_count,
)

_WIDEST_FILTER = 13  # of a depthwise convolution, whose kernels keep a row's sums in registers


class Family(NamedTuple):
    name: str
    constants: dict[str, int]
    code: str = ""  # that the kernels are compiled after
    saved: int = 0  # values an image
    keeps_inputs: bool = True
    activates: bool = False  # for the node after it
    # How its second derivative is found: as that of a product, by a kernel, or by the plain node.
    bend: Literal["product", "kernel", "plain"] = "plain"


def _depthwise(node: Convolution) -> dict[str, int]:
    windows = node.windows
    pairs = {"SIDE": windows.sides, "OUT": windows.counts, "SIZE": windows.size}
    pairs |= {"STRIDE": windows.stride, "PAD": windows.before, "DILATION": windows.dilation}
    return {
        f"{name}_{axis}": value
        for name, values in pairs.items()
        for axis, value in zip("YX", values, strict=True)
    }


def is_depthwise(node: Node) -> bool:
    """With kernels."""
    return (
        isinstance(node, Convolution)
        and node.is_depthwise
        and node.windows.size[1] <= _WIDEST_FILTER
    )


def is_rescaling(node: Node) -> bool:
    return isinstance(node, Channelwise) and node.is_rescaling


def grouped_norm_family(node: GroupedNorm, activation: Elementwise | None) -> Family:
    sizes = {"PIXELS": node.positions, "CHANNELS": node.out_channels, "GROUP": node.group}
    code = f"#define EPSILON {node.epsilon!r}\n{activation.rule.c_function if activation else ''}"
    return Family("grouped_norm", sizes, code, 2 * node.out_channels, activates=bool(activation))


def family_of(node: Node, activation: Elementwise | None = None) -> Family | None:
    """A depthwise convolution, a rescaling or a batch norm may take the `activation` after it."""
    code, activates = activation.rule.c_function if activation else "", activation is not None
    sizes = {"PIXELS": node.positions, "CHANNELS": node.out_channels}
    if isinstance(node, Elementwise):
        return Family("elementwise", sizes, node.rule.c_function, node.outputs, keeps_inputs=False)
    if isinstance(node, LearnedLeak):
        return Family("prelu", sizes, bend="kernel")
    if isinstance(node, Length) and node.over == "pixels":
        sizes["PIXELS"] = node.inputs // node.outputs
        return Family("length", sizes, saved=node.outputs, bend="kernel")
    if isinstance(node, Gated) and node.is_by_channel:
        return Family("gate", sizes, bend="product")
    if isinstance(node, Convolution) and is_depthwise(node):
        sizes |= _depthwise(node)
        return Family("depthwise", sizes, code, activates=activates, bend="product")
    if isinstance(node, GroupedNorm):
        return grouped_norm_family(node, activation)
    if isinstance(node, Channelwise):
        sizes |= {"NORMALISES": node.groups > 0, "PER_PIXEL": node.per_pixel}
        sizes["GROUPS"] = max(node.groups, 1)
        sets = node.positions if node.per_pixel else node.groups
        epsilon = f"#define EPSILON {node.epsilon!r}\n"
        saved = 2 * sets if node.groups else 0
        family = Family("channelwise", sizes, epsilon + code, saved, activates=activates)
        return family._replace(bend="product" if node.is_rescaling else "kernel")
    return None


class FamilyOperation(Operation):
    """It has few parameters, so its Jacobian is always stored against them."""

    node: PlainNode

    def __init__(self, node: PlainNode, family: Family, device: Device) -> None:
        self.node = node
        self.family = family
        self._device = device
        real = device.dtype.itemsize
        self.footprint = Footprint(
            pattern=family.saved * real,
            responses=node.parameter_count * real,
            explicit_row=node.parameter_count * real,
            inputs=node.all_inputs * real if family.keeps_inputs else 0,
        )

    @abstractmethod
    def _launch(self, job: str, rows: int, **operands: Array) -> None:
        """The operands come in the kernel's order."""

    @abstractmethod
    def _add_blocks(self, blocks: Array, total: GradientSum, biases: bool = True) -> None:
        """Adds all the images' gradients to a sum."""

    @property
    def stores_explicitly(self) -> bool:
        return True

    def apply(
        self, weights: NodeWeights, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        if isinstance(inputs[0], Activated):
            result, slopes = inputs[0]
            return result, Trace(pattern=(None, slopes)) if records else Trace()
        images = len(inputs[0])
        result = self._device.result(images, self.node.outputs)
        length = self.node.outputs if self.family.activates else self.family.saved
        saved = self._device.result(images, length) if records and length else None
        second = inputs[1] if len(inputs) > 1 else None
        read = {"weights": weights, "first": inputs[0], "second": second}
        self._launch("forward", 1, **read, result=result, saved=saved)
        if self.family.activates:
            result, saved = Activated(result, saved), None
        if not records:
            return result, Trace()
        first = inputs[0] if self.family.keeps_inputs else None
        return result, Trace(pattern=(first, saved if second is None else second))

    def push_forward(
        self, weights: NodeWeights, trace: Trace, direction: NodeWeights, moved: Sequence[Array]
    ) -> Array:
        first, second = trace.pattern
        if first is None and second is None:  # the node before it has applied the slopes
            return moved[0]
        result = self._device.result(len(second if first is None else first), self.node.outputs)
        read = {"weights": weights, "direction": direction, "first": first, "second": second}
        second_moved = moved[1] if len(moved) > 1 else None
        self._launch("tangent", 1, **read, moved=moved[0], second_moved=second_moved, result=result)
        return result

    def pull_back(
        self,
        weights: NodeWeights,
        trace: Trace,
        cotangent: Array,
        waiting: Cotangents,
        total: GradientSum,
    ) -> None:
        node = self.node
        if total is not None and node.parameter_count:
            self.add_gradient(trace, cotangent, total)
        if not any(map(waiting.wants, node.reads)):
            return
        first, second = trace.pattern
        if first is None and second is None:  # the node before it will apply the slopes
            return waiting.add(node.reads[0], cotangent)
        rows = row_count(self.node, cotangent)
        results = [
            self._device.result(len(cotangent), rows, math.prod(shape)) for shape in node.in_shapes
        ]
        read = {"weights": weights, "first": first, "second": second, "cotangent": cotangent}
        second_result = results[1] if len(results) > 1 else None
        self._launch("transpose", rows, **read, result=results[0], second_result=second_result)
        for source, result in zip(node.reads, results, strict=True):
            if waiting.wants(source):
                waiting.add(source, result)

    def add_gradient(
        self, trace: Trace, cotangent: Array, total: GradientSum, biases: bool = True
    ) -> None:
        self._add_blocks(self.store(trace, cotangent), total, biases)

    def second_derivative(
        self, weights: NodeWeights, trace: Trace, direction: NodeWeights, moved: Array
    ) -> tuple[Array, Trace]:
        """How the transpose of the trace's bend moves, and a trace whose gradient is how that of
        the bend moves."""
        first, second = trace.pattern
        node, images = self.node, len(moved)
        result = self._device.result(images, node.inputs)
        tangent = None if second is None else self._device.result(images, node.outputs)
        read = {"weights": weights, "direction": direction, "first": first, "second": second}
        read |= {"cotangent": trace.bend, "moved": moved}
        self._launch("second", 1, **read, result=result, second_result=tangent)
        return result, Trace(pattern=(first, moved) if tangent is None else (tangent, None))

    def store(self, trace: Trace, cotangent: Array) -> Array:
        first, second = trace.pattern
        rows = row_count(self.node, cotangent)
        result = self._device.result(len(cotangent), rows, self.node.parameter_count)
        self._launch("blocks", rows, first=first, second=second, cotangent=cotangent, result=result)
        return result

    def image_gradients(self, trace: Trace, cotangent: Array) -> Array:
        return self.store(trace, cotangent)
