"""The method's passes over one chunk of images, each a loop over the network's nodes.

Call them through `Device.run`. `weights` and `direction` are lists with one entry a node.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..backends.device import Device
from ..backends.operations import AffineOperation, Operation
from ..nn.nodes import IMAGES, Node
from ..support.arrays import Array


class Trace(NamedTuple):
    """What one node's derivatives need of the forward pass. Either input form is enough."""

    inputs: Array = None
    patches: Any = None
    pattern: Any = None
    choice: Array = None  # where there is an addend, which has no pattern of its own


Tape = Sequence[Trace]


class Arrival(NamedTuple):
    """A cotangent, on its way back, at an affine node's pooled output."""

    operation: AffineOperation
    trace: Trace
    cotangent: Array
    responses: Any


class Passes:
    """The first `frozen` nodes take no part in derivatives."""

    def __init__(self, nodes: Sequence[Node], device: Device, frozen: int) -> None:
        self.operations = device.compile(nodes, frozen, nodes[-1].filters)
        self.trained = self.operations[frozen:]
        self.affines = [each for each in self.trained if isinstance(each, AffineOperation)]
        self._last_reader = {source: node.index for node in nodes for source in node.reads}
        self._varies: set[int] = set()  # the nodes whose output depends on trained weights
        for each in self.trained:
            if isinstance(each, AffineOperation) or self._varies & set(each.node.reads):
                self._varies.add(each.node.index)
        # The last node's Jacobian is the identity, and that of the node before it is the last's
        # weights.
        self._before_last = next(
            (each for each in self.affines if each.node.index == nodes[-1].source), None
        )
        self.storing = [each for each in self.affines[:-1] if each is not self._before_last]

    def weights(self, theta: Array) -> list[Any]:
        return [each.weights(theta) for each in self.operations]

    def _read(self, values: dict[int, Array], node: Node) -> tuple[Array, Array]:
        """The node's source and addend, which are dropped after their last reader."""
        found = values.get(node.source), None if node.addend is None else values.get(node.addend)
        for source in node.reads:
            if self._last_reader[source] == node.index:
                values.pop(source, None)
        return found

    def _forward(
        self, weights: list[Any], x: Array, tape: list[Trace] | None, keep_choices: bool = False
    ) -> Array:
        values = {IMAGES: x}
        for each, own in zip(self.operations, weights, strict=True):
            node = each.node
            x, addend = self._read(values, node)
            patches, records = each.patches(x), tape is not None and node.index in self._varies
            values[node.index], choice = each.forward(own, patches, addend, records)
            if tape is not None:
                kept = (x, patches) if isinstance(each, AffineOperation) else (None, None)
                spare = choice if keep_choices or node.addend in self._varies else None
                tape.append(
                    Trace(kept[0], kept[1], each.pattern(choice), spare) if records else Trace()
                )
        return values[node.index]

    def outputs(self, weights: list[Any], x: Array) -> Array:
        return self._forward(weights, x, None)

    def record(
        self, weights: list[Any], x: Array, keep_choices: bool = False
    ) -> tuple[Array, list[Trace]]:
        tape: list[Trace] = []
        return self._forward(weights, x, tape, keep_choices), tape

    def with_patches(self, tape: Tape) -> list[Trace]:
        return [
            trace._replace(patches=each.patches(trace.inputs))
            if trace.patches is None and trace.inputs is not None
            else trace
            for each, trace in zip(self.operations, tape, strict=True)
        ]

    def tangent(self, weights: list[Any], tape: Tape, direction: list[Any]) -> Array:
        """J·direction, by a forward tangent pass."""
        tangents: dict[int, Array] = {}
        for each in self.trained:
            index, trace = each.node.index, tape[each.node.index]
            moved, added = self._read(tangents, each.node)
            if isinstance(each, AffineOperation) or moved is not None:
                moved = each.tangent(
                    trace.pattern, direction[index], trace.patches, weights[index], moved
                )
            tangents[index] = moved if added is None else each.add_live(moved, added, trace.choice)
        return tangents[index]

    def carry_back(
        self, weights: list[Any], tape: Tape, cotangent: Array, spread: bool = False
    ) -> Iterator[Arrival]:
        """Takes a cotangent of the outputs to each trained affine node, the last first.

        Unless `spread`, a node that passes nothing back gets no responses.
        """
        waiting = {len(self.operations) - 1: cotangent}

        def hand_to(index: int, by: Operation, extra: Array, choice: Array) -> None:
            base = waiting.get(index)
            waiting[index] = (
                extra if base is None and choice is None else by.add_live(base, extra, choice)
            )

        for each in reversed(self.trained):
            node, trace = each.node, tape[each.node.index]
            if node.index not in self._varies:
                continue
            cotangent = waiting.pop(node.index)
            passes_back = node.source in self._varies
            responses = each.scatter(trace.pattern, cotangent) if spread or passes_back else None
            if isinstance(each, AffineOperation):
                yield Arrival(each, trace, cotangent, responses)
            if node.addend is not None and node.addend in self._varies:
                hand_to(node.addend, each, cotangent, trace.choice)
            if passes_back:
                gradient = each.input_gradient(trace.pattern, weights[node.index], responses)
                hand_to(node.source, self.operations[node.source], gradient, None)

    def backward(self, weights: list[Any], tape: Tape, cotangent: Array, total: Any) -> None:
        """Adds Jᵀ·cotangent to `total` by backpropagation."""
        for each, trace, _, responses in self.carry_back(weights, tape, cotangent, spread=True):
            each.weight_gradient(trace.pattern, trace.patches, responses, total)

    def jacobian(
        self, weights: list[Any], tape: Tape, identity: Array
    ) -> tuple[list[Any], list[Trace]]:
        """The Jacobian of each node that stores one, and what products still need of the tape."""
        blocks: list[Any] = [None] * len(tape)
        needed = [Trace()] * len(tape)
        for each, trace, cotangent, _ in self.carry_back(weights, tape, identity):
            index = each.node.index
            if each.stores_explicitly and each in self.storing:
                blocks[index] = each.explicit_jacobian(trace.pattern, trace.patches, cotangent)
                continue
            needed[index] = trace._replace(choice=None)
            if each in self.storing:
                blocks[index] = each.store_jacobian(trace.pattern, cotangent)
        return blocks, needed

    def stored_jvp(
        self, weights: list[Any], tape: Tape, jacobian: list[Any], direction: list[Any]
    ) -> Array:
        """J·direction, as a sum over the nodes."""
        total = None
        for each in filter(None, (self._before_last, self.affines[-1])):
            index, trace = each.node.index, tape[each.node.index]
            total = each.tangent(
                trace.pattern, direction[index], trace.patches, weights[index], total
            )
        for each in reversed(self.storing):
            index, trace = each.node.index, tape[each.node.index]
            if each.stores_explicitly:
                each.explicit_product(jacobian[index], direction[index], total)
            else:
                each.hadamard(
                    trace.pattern, jacobian[index], direction[index], trace.patches, total
                )
        return total

    def stored_vjp(
        self, weights: list[Any], tape: Tape, jacobian: list[Any], cotangent: Array, total: Any
    ) -> None:
        """Adds Jᵀ·cotangent to `total`. It starts where `stored_jvp` ends, still in cache."""
        for each in self.storing:
            block, (_, patches, pattern, _) = jacobian[each.node.index], tape[each.node.index]
            if each.stores_explicitly:
                each.explicit_transpose(block, cotangent, total)
            else:
                each.weight_gradient(
                    pattern, patches, each.hadamard_transpose(pattern, block, cotangent), total
                )
        for each in filter(None, (self.affines[-1], self._before_last)):
            _, patches, pattern, _ = tape[each.node.index]
            responses = each.scatter(pattern, cotangent)
            each.weight_gradient(pattern, patches, responses, total)
            if self._before_last not in (None, each):
                cotangent = each.input_gradient(pattern, weights[-1], responses)
