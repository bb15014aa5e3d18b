"""The method's passes over one chunk of images, each a loop over the network's nodes.

Call them through `Device.run`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..backends.device import Device
from ..backends.folding import Folding
from ..backends.fusing import fuse
from ..backends.operations import Cotangents, GradientSum, NodeWeights, Operation, Trace
from ..nn.network import Network
from ..nn.nodes import IMAGES, Node
from ..support.arrays import Array

Tape = Sequence[Trace]
AllWeights = list[NodeWeights]  # weights, or a direction among them, as each node reads them
# Called after a node has pulled its cotangent back, with what it was given for that.
AfterNode = Callable[[Operation, Array, Cotangents, GradientSum], None]


class Arrival(NamedTuple):
    """A cotangent, on its way back, at the output of a node whose weights train."""

    operation: Operation
    trace: Trace
    cotangent: Array


class Passes:
    """Of the first `nodes` of the network's nodes, or of all. The first `frozen` of them take no
    part in derivatives, and with None none does."""

    def __init__(self, net: Network, device: Device, nodes: int | None, frozen: int | None) -> None:
        self._device = device
        self.group = net.group  # images that no chunk may part
        schedule = fuse(net, nodes, frozen, device.mixes)
        running = schedule.nodes
        self.folding = Folding(net.layout, schedule, device)
        self.operations = device.compile(running, schedule.frozen, running[-1].out_channels)
        self.trained = self.operations[schedule.frozen :]
        self.training = schedule.trained
        self.weighted = [each for each in self.trained if each.node.index in self.training]
        self.curvature_kernels = {
            each.node: each.curvature_kernels for each in self.weighted if each.curvature_kernels
        }
        self.last_reader = {source: node.index for node in running for source in node.reads}
        self.varies = set(self.training)  # the nodes whose output depends on trained weights
        for node in running:
            if self.varies.intersection(node.reads):
                self.varies.add(node.index)
        # The last node's Jacobian is the identity, and that of the node before it is the last's
        # weights. So these store none.
        last = self.operations[-1]
        self._unstored = [each for each in self.weighted if each.node.index in last.node.reads]
        self._unstored.append(last)
        self.storing = [each for each in self.weighted if each not in self._unstored]

    def weights(self, theta: Array) -> AllWeights:
        return self._device.weights(self.operations, self.folding.weights(theta))

    def direction(self, theta: Array, direction: Array) -> AllWeights:
        return self._device.weights(self.operations, self.folding.push(theta, direction))

    def new_sum(self) -> GradientSum:
        """Zeros for weight gradients to add to."""
        return self._device.new_sum(self.weighted, self.folding.size)

    def finish_sum(self, theta: Array, total: GradientSum) -> Array:
        """The sum, as a gradient in θ."""
        return self.folding.pull(theta, self._device.finish_sum(total))

    def _read(self, values: dict[int, Array], node: Node) -> list[Array]:
        """The node's inputs, which are dropped after their last reader."""
        found = [values.get(source) for source in node.reads]
        for source in node.reads:
            if self.last_reader[source] == node.index:
                values.pop(source, None)
        return found

    def _forward(
        self,
        weights: AllWeights,
        x: Array,
        tape: list[Trace] | None,
        keep_choices: bool = False,
        wanted: dict[int, Array] | None = None,
    ) -> Array:
        """It fills `wanted` with the outputs of the nodes that are its keys."""
        values = {IMAGES: x}
        is_inspected = keep_choices or bool(wanted)
        for each in self.operations:
            node = each.node
            records = tape is not None and node.index in self.varies
            keeps_choice = is_inspected or not self.varies.isdisjoint(node.reads[1:])
            inputs = self._read(values, node)
            values[node.index], trace = each.apply(
                weights[node.index], inputs, records, keeps_choice
            )
            if tape is not None:
                tape.append(trace)
            if wanted and node.index in wanted:
                wanted[node.index] = values[node.index]
        return values[node.index]

    def outputs(self, weights: AllWeights, x: Array) -> Array:
        return self._forward(weights, x, None)

    def with_inner_outputs(self, weights: AllWeights, x: Array, layers: int) -> tuple[Array, Array]:
        """The outputs, and those of the first `layers` layers."""
        inner = max(each.node.index for each in self.operations if each.node.layer < layers)
        wanted: dict[int, Array] = {inner: None}
        return self._forward(weights, x, None, wanted=wanted), wanted[inner]

    def inputs_of(self, weights: AllWeights, x: Array, names: Sequence[str]) -> list[Array]:
        """Of the running nodes with these names."""
        sources = {each.node.name: each.node.reads[0] for each in self.operations}
        wanted = {sources[name]: x for name in names}  # which stays for one that reads the images
        self._forward(weights, x, None, wanted=wanted)
        return [wanted[sources[name]] for name in names]

    def record(
        self,
        weights: AllWeights,
        x: Array,
        keep_choices: bool = False,
        wanted: dict[int, Array] | None = None,
    ) -> tuple[Array, list[Trace]]:
        tape: list[Trace] = []
        return self._forward(weights, x, tape, keep_choices, wanted), tape

    def with_patches(self, tape: Tape) -> list[Trace]:
        return [each.with_patches(trace) for each, trace in zip(self.operations, tape, strict=True)]

    def _pushed(
        self,
        operations: Sequence[Operation],
        weights: AllWeights,
        tape: Tape,
        direction: AllWeights,
        wanted: dict[int, list[Array]] | None = None,
    ) -> Array:
        tangents: dict[int, Array] = {}
        for each in operations:
            index = each.node.index
            moved = self._read(tangents, each.node)
            if wanted and index in wanted:
                wanted[index] = moved
            if index in self.varies:
                tangents[index] = each.push_forward(
                    weights[index], tape[index], direction[index], moved
                )
        return tangents[index]

    def tangent(
        self,
        weights: AllWeights,
        tape: Tape,
        direction: AllWeights,
        wanted: dict[int, list[Array]] | None = None,
    ) -> Array:
        """J·direction, by a forward tangent pass. It fills `wanted` with the tangents of the inputs
        of the nodes that are its keys."""
        return self._pushed(self.trained, weights, tape, direction, wanted)

    def _pulled(
        self,
        operations: Sequence[Operation],
        weights: AllWeights,
        tape: Tape,
        cotangent: Array,
        total: GradientSum,
        after: AfterNode | None = None,
    ) -> Iterator[Arrival]:
        varying = [each for each in operations if each.node.index in self.varies]
        waiting = Cotangents(self.operations, {each.node.index for each in varying})
        waiting.add(varying[-1].node.index, cotangent)
        for each in reversed(varying):
            index = each.node.index
            cotangent = waiting.take(index)
            trains = index in self.training
            if trains:
                yield Arrival(each, tape[index], cotangent)
            own_total = total if trains else None
            each.pull_back(weights[index], tape[index], cotangent, waiting, own_total)
            if after:
                after(each, cotangent, waiting, own_total)

    def carry_back(self, weights: AllWeights, tape: Tape, cotangent: Array) -> Iterator[Arrival]:
        """Takes a cotangent of the outputs to each trained node with weights, the last first."""
        return self._pulled(self.trained, weights, tape, cotangent, None)

    def backward(
        self,
        weights: AllWeights,
        tape: Tape,
        cotangent: Array,
        total: GradientSum,
        after: AfterNode | None = None,
    ) -> None:
        """Adds Jᵀ·cotangent to `total` by backpropagation."""
        for _ in self._pulled(self.trained, weights, tape, cotangent, total, after):
            pass

    def jacobian(
        self, weights: AllWeights, tape: Tape, identity: Array
    ) -> tuple[list[Array], list[Trace]]:
        """The Jacobian of each node that stores one, and what products still need of the tape."""
        blocks: list[Array] = [None] * len(tape)
        needed = [Trace()] * (len(tape) - 1) + [tape[-1]._replace(choice=None)]
        for each, trace, cotangent in self.carry_back(weights, tape, identity):
            index = each.node.index
            stores = each not in self._unstored
            if stores:
                blocks[index] = each.store(trace, cotangent)
            if not (stores and each.stores_explicitly):
                needed[index] = trace._replace(choice=None)
        return blocks, needed

    def stored_jvp(
        self, weights: AllWeights, tape: Tape, jacobian: list[Array], direction: AllWeights
    ) -> Array:
        """J·direction, as a sum over the nodes."""
        total = self._pushed(self._unstored, weights, tape, direction)
        for each in reversed(self.storing):
            index = each.node.index
            each.add_product(jacobian[index], weights[index], tape[index], direction[index], total)
        return total

    def stored_vjp(
        self,
        weights: AllWeights,
        tape: Tape,
        jacobian: list[Array],
        cotangent: Array,
        total: GradientSum,
    ) -> None:
        """Adds Jᵀ·cotangent to `total`. It starts where `stored_jvp` ends, still in cache."""
        for each in self.storing:
            index = each.node.index
            each.add_transposed(jacobian[index], tape[index], cotangent, total)
        for _ in self._pulled(self._unstored, weights, tape, cotangent, total):
            pass
