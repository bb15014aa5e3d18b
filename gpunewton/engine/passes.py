"""The method's passes over one chunk of images, written once for every backend.

Call them through `Backend.run`. `weights` and `direction` are lists with one entry a layer.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..backends.device import Backend
from ..nn.network import Network, Stage
from ..support.arrays import Array


class Trace(NamedTuple):
    """What one layer's derivatives need of the forward pass. Either input form is enough."""

    inputs: Array | None
    patches: Any
    pattern: Any


Tape = Sequence[Trace]


class Passes:
    def __init__(self, net: Network, backend: Backend) -> None:
        backend.prepare(net.stages)
        self.stages, self.backend = net.stages, backend
        self._explicit = [backend.stores_explicitly(stage) for stage in net.stages]

    def weights(self, theta: Array) -> list[Any]:
        return [self.backend.weights(stage, theta) for stage in self.stages]

    def outputs(self, weights: list[Any], x: Array) -> Array:
        for stage, own in zip(self.stages, weights, strict=True):
            x, _ = self.backend.forward(stage, own, self.backend.patches(stage, x))
        return x

    def record(self, weights: list[Any], x: Array) -> tuple[Array, list[Trace], list[Array]]:
        """The outputs, the tape and each layer's choices."""
        tape, choices = [], []
        for stage, own in zip(self.stages, weights, strict=True):
            patches = self.backend.patches(stage, x)
            output, choice = self.backend.forward(stage, own, patches)
            tape.append(Trace(x, patches, self.backend.pattern(stage, choice)))
            choices.append(choice)
            x = output
        return x, tape, choices

    def with_patches(self, tape: Tape) -> list[Trace]:
        return [
            trace._replace(patches=self.backend.patches(stage, trace.inputs))
            if trace.patches is None and trace.inputs is not None
            else trace
            for stage, trace in zip(self.stages, tape, strict=True)
        ]

    def _layers(self, *columns: Sequence[Any]) -> list[tuple[Any, ...]]:
        return list(zip(self.stages, *columns, strict=True))

    def backward(self, weights: list[Any], tape: Tape, cotangent: Array, total: Any) -> None:
        """Adds Jᵀ·cotangent to `total` by backpropagation."""
        backend = self.backend
        for stage, own, (_, patches, pattern) in reversed(self._layers(weights, tape)):
            responses = backend.scatter(stage, pattern, cotangent)
            backend.weight_gradient(stage, pattern, patches, responses, total)
            if stage.index > 0:
                cotangent = backend.input_gradient(stage, pattern, own, responses)

    def tangent(self, weights: list[Any], tape: Tape, direction: list[Any]) -> Array:
        """J·direction, by a forward tangent pass."""
        moved = None
        for stage, own, step, (_, patches, pattern) in self._layers(weights, direction, tape):
            moved = self.backend.tangent(stage, pattern, step, patches, own, moved)
        return moved

    def cotangents(self, weights: list[Any], tape: Tape, cotangent: Array) -> list[Array]:
        """A cotangent of the outputs, carried back to each layer's pooled output."""
        found = [cotangent]
        for stage, own, trace in reversed(self._layers(weights, tape)[1:]):
            responses = self.backend.scatter(stage, trace.pattern, found[0])
            found.insert(0, self.backend.input_gradient(stage, trace.pattern, own, responses))
        return found

    def jacobian(
        self, weights: list[Any], tape: Tape, identity: Array
    ) -> tuple[list[Any], list[Trace]]:
        """Each hidden layer's Jacobian, and what products with it still need of the tape.

        The last layer's Jacobian is the identity.
        """
        blocks, needed = [], list(tape)
        for stage, trace, cotangent in self._hidden(tape, self.cotangents(weights, tape, identity)):
            if self._explicit[stage.index]:
                block = self.backend.explicit_jacobian(
                    stage, trace.pattern, trace.patches, cotangent
                )
                needed[stage.index] = Trace(None, None, None)
            else:
                block = self.backend.store_jacobian(stage, trace.pattern, cotangent)
            blocks.append(block)
        return blocks, needed

    def _hidden(self, tape: Tape, blocks: list[Any]) -> list[tuple[Stage, Trace, Any]]:
        return list(zip(self.stages[:-1], tape, blocks, strict=False))

    def stored_jvp(self, tape: Tape, jacobian: list[Any], direction: list[Any]) -> Array:
        """J·direction, as a sum over the layers."""
        backend = self.backend
        _, patches, pattern = tape[-1]
        total = backend.tangent(self.stages[-1], pattern, direction[-1], patches, None, None)
        for stage, (_, patches, pattern), block in reversed(self._hidden(tape, jacobian)):
            if self._explicit[stage.index]:
                backend.explicit_product(stage, block, direction[stage.index], total)
            else:
                backend.hadamard(stage, pattern, block, direction[stage.index], patches, total)
        return total

    def stored_vjp(self, tape: Tape, jacobian: list[Any], cotangent: Array, total: Any) -> None:
        """Adds Jᵀ·cotangent to `total`. It starts where `stored_jvp` ends, still in cache."""
        backend = self.backend
        for stage, (_, patches, pattern), block in self._hidden(tape, jacobian):
            if self._explicit[stage.index]:
                backend.explicit_transpose(stage, block, cotangent, total)
            else:
                responses = backend.hadamard_transpose(stage, pattern, block, cotangent)
                backend.weight_gradient(stage, pattern, patches, responses, total)
        _, patches, pattern = tape[-1]
        responses = backend.scatter(self.stages[-1], pattern, cotangent)
        backend.weight_gradient(self.stages[-1], pattern, patches, responses, total)
