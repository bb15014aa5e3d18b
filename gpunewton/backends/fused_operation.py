"""A fused node's operation, which every backend composes of a forward kernel, a set of derivative
kernels, and the kernels that are common to all sets.

`choice` is int16 and shaped like the node's output: the row-major place of each maximum in its
pooling window, or DEAD where ReLU cut the unit off.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from ..support.arrays import Array
from .fused_nodes import Affine, Fused
from .operations import (
    Cotangents,
    Footprint,
    GradientSum,
    NodeWeights,
    Operation,
    Patches,
    Pattern,
    Trace,
)

DEAD = -1

Responses = Any  # values on the paper's S, in the form that one set of derivatives has for them
# Of the weights, the patches, the addend or None, and whether to choose. It gives the output and
# the choices, which may be None unless they were asked for.
Forward = Callable[[NodeWeights, Patches, Array, bool], tuple[Array, Array]]


class CommonKernels(Protocol):
    def add_live(self, base: Array, extra: Array, choice: Array) -> Array:
        """base + extra, for two tangents or cotangents of the output, leaving out the dead units
        of `extra`. Either `base` or `choice` may be None."""

    def sample_patches(self, inputs: Array, positions: Array) -> Array:
        """The patches at (images, draws) `positions`, each with a 1 appended."""

    def sample_responses(self, cotangent: Array, choice: Array, positions: Array) -> Array:
        """(images, draws, filters): the cotangent where a filter chose that position, else zero."""


class Derivatives:
    """A set of derivative kernels, and the forms in which they and the forward kernel take their
    operands. A set has only those that its nodes are asked for."""

    node: Fused
    footprint = Footprint()
    held_bytes = passing_bytes = 0  # for any number of images: all the while, and within one call

    def weights(self, folded: Array) -> NodeWeights:
        return None

    def patches(self, inputs: Array) -> Patches:
        return inputs

    def pattern(self, choice: Array) -> Pattern:
        return choice

    def scatter(self, pattern: Pattern, cotangent: Array) -> Responses:
        """A cotangent of the output, back through pooling and ReLU."""
        return cotangent

    def store_jacobian(self, pattern: Pattern, cotangent: Array) -> Array:
        """∂z/∂(the pooled output), as the Hadamard-sum reads it."""
        return cotangent

    def respond(
        self, pattern: Pattern, weights: NodeWeights, patches: Patches, base: Responses
    ) -> Responses:
        """W·φ, at the choices at least. It is added to `base`, or if that is None to the bias."""
        raise NotImplementedError

    def select(self, pattern: Pattern, responses: Responses, weights: NodeWeights) -> Array:
        """Those at the choices, and zero at dead units. A set may put off the bias until here."""
        return responses

    def input_gradient(self, pattern: Pattern, weights: NodeWeights, responses: Responses) -> Array:
        raise NotImplementedError

    def weight_gradient(
        self, trace: Trace, responses: Responses, total: GradientSum, biases: bool = True
    ) -> None:
        """Without `biases`, it adds nothing to theirs."""
        raise NotImplementedError

    def hadamard(self, trace: Trace, jacobian: Array, direction: NodeWeights, total: Array) -> None:
        """Adds the node's share of Jv to `total`, which is (images, classes)."""
        raise NotImplementedError

    def hadamard_transpose(self, pattern: Pattern, jacobian: Array, shares: Array) -> Responses:
        """The Jacobian's rows, combined by (images, classes) `shares`."""
        raise NotImplementedError

    def explicit_jacobian(self, trace: Trace, cotangent: Array) -> Array:
        """∂z/∂(the node's parameters) for each image, from ∂z/∂(its pooled output)."""
        raise NotImplementedError

    def explicit_product(self, jacobian: Array, direction: NodeWeights, total: Array) -> None:
        """As `hadamard`, for an explicit Jacobian."""
        raise NotImplementedError

    def explicit_transpose(self, jacobian: Array, shares: Array, total: GradientSum) -> None:
        """Adds an explicit Jacobian's rows, combined by `shares`, to a sum."""
        raise NotImplementedError


class FusedOperation(Operation):
    node: Fused

    def __init__(self, forward: Forward, derivatives: Derivatives, common: CommonKernels) -> None:
        self.forward = forward
        self.derivatives = derivatives
        self.common = common
        self.node = derivatives.node
        self.footprint = derivatives.footprint

    def weights(self, folded: Array) -> NodeWeights:
        return self.derivatives.weights(folded)

    def apply(
        self, weights: NodeWeights, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        patches = self.derivatives.patches(inputs[0])
        addend = inputs[1] if len(inputs) > 1 else None
        output, choice = self.forward(weights, patches, addend, records)
        if not records:
            return output, Trace()
        pattern = self.derivatives.pattern(choice)
        trace = Trace(pattern=pattern, choice=choice if keeps_choice else None)
        if isinstance(self.node, Affine):
            trace = trace._replace(inputs=inputs[0], patches=patches)
        return output, trace

    def with_patches(self, trace: Trace) -> Trace:
        if trace.patches is not None or trace.inputs is None:
            return trace
        return trace._replace(patches=self.derivatives.patches(trace.inputs))

    def push_forward(
        self, weights: NodeWeights, trace: Trace, direction: NodeWeights, moved: Sequence[Array]
    ) -> Array:
        """V·φ(Z) + v_b + W·φ(moved), at the choices."""
        own, responses = self.derivatives, None
        if isinstance(self.node, Affine):
            responses = own.respond(trace.pattern, direction, trace.patches, None)
        if moved[0] is not None:
            responses = own.respond(trace.pattern, weights, own.patches(moved[0]), responses)
        tangent = None if responses is None else own.select(trace.pattern, responses, direction)
        if len(moved) == 1 or moved[1] is None:
            return tangent
        return self.common.add_live(tangent, moved[1], trace.choice)

    def pull_back(
        self,
        weights: NodeWeights,
        trace: Trace,
        cotangent: Array,
        waiting: Cotangents,
        total: GradientSum,
    ) -> None:
        node, own = self.node, self.derivatives
        passes_back = waiting.wants(node.source)
        responses = None
        if passes_back or total is not None:
            responses = own.scatter(trace.pattern, cotangent)
        if total is not None:
            own.weight_gradient(trace, responses, total)
        if node.addend is not None and waiting.wants(node.addend):
            if node.relu:
                add_live = self.common.add_live
                waiting.update(node.addend, lambda base: add_live(base, cotangent, trace.choice))
            else:
                waiting.add(node.addend, cotangent)
        if passes_back:
            waiting.add(node.source, own.input_gradient(trace.pattern, weights, responses))

    def add(self, base: Array, extra: Array) -> Array:
        return self.common.add_live(base, extra, None)

    @property
    def stores_explicitly(self) -> bool:
        return isinstance(self.node, Affine) and not self.node.dense and super().stores_explicitly

    def store(self, trace: Trace, cotangent: Array) -> Array:
        if self.stores_explicitly:
            return self.derivatives.explicit_jacobian(trace, cotangent)
        return self.derivatives.store_jacobian(trace.pattern, cotangent)

    def add_product(
        self,
        jacobian: Array,
        weights: NodeWeights,
        trace: Trace,
        direction: NodeWeights,
        total: Array,
    ) -> None:
        if self.stores_explicitly:
            self.derivatives.explicit_product(jacobian, direction, total)
        else:
            self.derivatives.hadamard(trace, jacobian, direction, total)

    def add_transposed(
        self, jacobian: Array, trace: Trace, shares: Array, total: GradientSum
    ) -> None:
        if self.stores_explicitly:
            self.derivatives.explicit_transpose(jacobian, shares, total)
        else:
            responses = self.derivatives.hadamard_transpose(trace.pattern, jacobian, shares)
            self.derivatives.weight_gradient(trace, responses, total)

    def patches_at(self, trace: Trace, positions: Array) -> Array:
        return self.common.sample_patches(trace.inputs, positions)

    def responses_at(self, trace: Trace, cotangent: Array, positions: Array) -> Array:
        return self.common.sample_responses(cotangent, trace.choice, positions)


def derivatives_of(operations: Sequence[Operation]) -> list[Derivatives]:
    return [each.derivatives for each in operations if isinstance(each, FusedOperation)]
