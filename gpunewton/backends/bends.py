"""What each node adds of its own to a Hessian product.

A product pushes the direction forward and pulls the loss's curvature back, as one with the
Gauss-Newton matrix does. A node that is not straight also has a bend: the loss's own cotangent at
its output, times its second derivative along the direction. Those terms join the rest on its way
back. The reference for all of them is `PlainNode.second_derivative`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

from ..nn.layers.activation import Elementwise
from ..nn.network import Network
from ..nn.nodes import PlainNode
from ..support.arrays import Array
from ..support.duals import rule_of_slope
from ..support.formulas import Rule
from .device import Device
from .fused_operation import FusedOperation
from .fusing import Unfused
from .node_kernels import FamilyOperation
from .operations import Cotangents, GradientSum, NodeWeights, Operation, Trace
from .plain_operation import PlainOperation


class Motion(NamedTuple):
    """Of one node, along the direction."""

    weights: NodeWeights
    trace: Trace
    direction: NodeWeights
    moved: Sequence[Array]  # each input's tangent, or None for one that does not move


class Bend(ABC):
    reads_inputs = False  # whether `keep` must be given them

    def keep(self, inputs: Sequence[Array], cotangent: Array) -> Array:
        """What does not depend on the direction. It becomes the trace's `bend`."""
        return cotangent

    @abstractmethod
    def add(self, at: Motion, waiting: Cotangents, total: GradientSum) -> None:
        """Hands its terms to the inputs that want them, and to the `total` unless that is None."""


@dataclass
class _Affine(Bend):
    """The cotangent goes back once more, with the direction in place of the weights and the tangent
    in place of the input. A bias multiplies nothing, and so has no share."""

    operation: FusedOperation

    def add(self, at: Motion, waiting: Cotangents, total: GradientSum) -> None:
        own = self.operation.derivatives
        responses = own.scatter(at.trace.pattern, at.trace.bend)
        moved = at.trace._replace(patches=own.patches(at.moved[0]))
        own.weight_gradient(moved, responses, total, biases=False)
        waiting.add(own.node.source, own.input_gradient(at.trace.pattern, at.direction, responses))


@dataclass
class _Product(Bend):
    """Likewise for a depthwise convolution, a rescaling or a gate."""

    operation: FamilyOperation

    def add(self, at: Motion, waiting: Cotangents, total: GradientSum) -> None:
        if any(each is None for each in at.moved):
            return
        moved = Trace(pattern=(*at.moved, None)[:2])
        self.operation.pull_back(at.direction, moved, at.trace.bend, waiting, None)
        if total is not None:
            self.operation.add_gradient(moved, at.trace.bend, total, biases=False)


@dataclass
class _ByKernel(Bend):
    operation: FamilyOperation

    def add(self, at: Motion, waiting: Cotangents, total: GradientSum) -> None:
        if at.moved[0] is None:  # it is linear in its weights
            return
        own = self.operation
        back, moved = own.second_derivative(at.weights, at.trace, at.direction, at.moved[0])
        waiting.add(own.node.reads[0], back)
        if total is not None:
            own.add_gradient(moved, at.trace.bend, total, biases=False)


@dataclass(frozen=True, kw_only=True)
class _SecondDerivative(Elementwise):
    """An activation's, as an activation in its own right, so that the same kernels compute it."""

    of: Rule

    @property
    def rule(self) -> Rule:
        return self.of


class _Activation(Bend):
    """It keeps the cotangent times the second derivative, which then stands in for the slopes."""

    reads_inputs = True

    def __init__(self, operation: FamilyOperation, rule: Rule, device: Device) -> None:
        self._operation = operation
        node = operation.node
        place = {each.name: getattr(node, each.name) for each in fields(PlainNode)}
        second = _SecondDerivative(**place, function="second derivative", of=rule)
        (self._second,) = device.compile([second], 0, node.out_channels)

    def _times(self, factors: Array, values: Array) -> Array:
        return self._operation.push_forward(None, Trace(pattern=(None, factors)), None, [values])

    def keep(self, inputs: Sequence[Array], cotangent: Array) -> Array:
        return self._times(self._second.apply(None, inputs, False, True)[0], cotangent)

    def add(self, at: Motion, waiting: Cotangents, total: GradientSum) -> None:
        waiting.add(self._operation.node.reads[0], self._times(at.trace.bend, at.moved[0]))


class PlainBend(Bend):
    """By the node's own function, whichever kernels its other work has."""

    reads_inputs = True

    def __init__(self, operation: Operation, node: PlainNode, device: Device) -> None:
        self._flat = operation.flat
        self.plain = PlainOperation(node, device)

    def keep(self, inputs: Sequence[Array], cotangent: Array) -> Array:
        return list(inputs), cotangent

    def add(self, at: Motion, waiting: Cotangents, total: GradientSum) -> None:
        inputs, cotangent = at.trace.bend
        weights, direction = self._flat(at.weights), self._flat(at.direction)
        self.plain.add_second_derivative(
            weights, inputs, cotangent, direction, at.moved, waiting, total
        )


def bend_of(operation: Operation, device: Device) -> Bend:
    if isinstance(operation, FusedOperation):
        return _Affine(operation)
    node = operation.node
    assert isinstance(node, PlainNode)
    if isinstance(operation, FamilyOperation):
        if isinstance(node, Elementwise) and (rule := rule_of_slope(node.rule)):
            return _Activation(operation, rule, device)
        if operation.family.bend == "product":
            return _Product(operation)
        if operation.family.bend == "kernel":
            return _ByKernel(operation)
    return PlainBend(operation, node, device)


def with_inputs_of_activations(net: Network) -> Network:
    """The same network, where no kernel applies an activation that would hide a value from a bend:
    the activation's own input, or the cotangent of a norm over groups of images."""
    grouped = {node.index for node in net.nodes if node.group > 1}
    apart = [
        Unfused(**{each.name: getattr(node, each.name) for each in fields(node)})
        for node in net.nodes
        if type(node) is Elementwise and (not node.is_straight or node.reads[0] in grouped)
    ]
    return net.with_nodes(apart) if apart else net
