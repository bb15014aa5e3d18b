"""The fused nodes, as the kernels that every backend has for them.

* `choice` is int16 and shaped like the node's output: the row-major place of each maximum in its
  pooling window, or DEAD where ReLU cut the unit off.
* Patches stand for the paper's φ(pad(Z)), a pattern for P_pool, and responses for values on S.
  Their layouts are each backend's own.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from ..support.arrays import Array
from .fused_nodes import Affine, Fused
from .operations import Cotangents, Operation, Trace, WeightedOperation

DEAD = -1


class FusedOperation(Operation):
    """A mixing node needs no more than these kernels."""

    node: Fused

    def patches(self, inputs: Array) -> Any:
        return inputs

    @abstractmethod
    def forward(
        self, weights: Any, patches: Any, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        """The output, and the choices; unless `choose`, those may be None."""

    def pattern(self, choice: Array) -> Any:
        return choice

    @abstractmethod
    def tangent(
        self, pattern: Any, direction: Any, patches: Any, weights: Any, moved: Array
    ) -> Array:
        """V·φ(Z) + v_b + W·φ(moved) at the choices. `moved`, the input's tangent, may be None."""

    def scatter(self, pattern: Any, cotangent: Array) -> Any:
        """A cotangent of the output, back through pooling and ReLU, as responses."""
        return cotangent

    @abstractmethod
    def input_gradient(self, pattern: Any, weights: Any, responses: Any) -> Array: ...

    def weight_gradient(self, pattern: Any, patches: Any, responses: Any, total: Any) -> None:
        """Adds to a sum from `Device.new_sum`."""

    @abstractmethod
    def add_live(self, base: Array, extra: Array, choice: Array) -> Array:
        """base + extra, for two tangents or cotangents of the output, leaving out the dead units
        of `extra`. Either `base` or `choice` may be None."""

    # The passes, in terms of the kernels

    def apply(
        self, weights: Any, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        patches = self.patches(inputs[0])
        addend = inputs[1] if len(inputs) > 1 else None
        output, choice = self.forward(weights, patches, addend, records)
        if not records:
            return output, Trace()
        trace = Trace(pattern=self.pattern(choice), choice=choice if keeps_choice else None)
        if isinstance(self, AffineOperation):
            trace = trace._replace(inputs=inputs[0], patches=patches)
        return output, trace

    def with_patches(self, trace: Trace) -> Trace:
        if trace.patches is not None or trace.inputs is None:
            return trace
        return trace._replace(patches=self.patches(trace.inputs))

    def push_forward(
        self, weights: Any, trace: Trace, direction: Any, moved: Sequence[Array]
    ) -> Array:
        tangent = moved[0]
        if tangent is not None or isinstance(self, AffineOperation):
            tangent = self.tangent(trace.pattern, direction, trace.patches, weights, tangent)
        if len(moved) == 1 or moved[1] is None:
            return tangent
        return self.add_live(tangent, moved[1], trace.choice)

    def pull_back(
        self, weights: Any, trace: Trace, cotangent: Array, waiting: Cotangents, total: Any
    ) -> None:
        node = self.node
        passes_back = waiting.wants(node.source)
        responses = None
        if passes_back or total is not None:
            responses = self.scatter(trace.pattern, cotangent)
        if total is not None:
            self.weight_gradient(trace.pattern, trace.patches, responses, total)
        if node.addend is not None and waiting.wants(node.addend):
            if node.relu:
                waiting.update(
                    node.addend, lambda base: self.add_live(base, cotangent, trace.choice)
                )
            else:
                waiting.add(node.addend, cotangent)
        if passes_back:
            waiting.add(node.source, self.input_gradient(trace.pattern, weights, responses))

    def add(self, base: Array, extra: Array) -> Array:
        return self.add_live(base, extra, None)


class AffineOperation(FusedOperation, WeightedOperation):
    node: Affine

    @property
    def stores_explicitly(self) -> bool:
        return not self.node.dense and super().stores_explicitly

    def store_jacobian(self, pattern: Any, cotangent: Array) -> Any:
        """∂z/∂(the pooled output), as the Hadamard-sum reads it."""
        return cotangent

    @abstractmethod
    def hadamard(
        self, pattern: Any, jacobian: Any, direction: Any, patches: Any, total: Array
    ) -> None:
        """Adds the node's share of Jv to `total`, which is (images, classes)."""

    @abstractmethod
    def hadamard_transpose(self, pattern: Any, jacobian: Any, weights: Array) -> Any:
        """The Jacobian's rows combined by (images, classes) `weights`, as responses."""

    @abstractmethod
    def explicit_jacobian(self, pattern: Any, patches: Any, cotangent: Array) -> Any:
        """∂z/∂(the node's parameters) for each image, from ∂z/∂(its pooled output)."""

    @abstractmethod
    def explicit_product(self, jacobian: Any, direction: Any, total: Array) -> None:
        """As `hadamard`, for an explicit Jacobian."""

    @abstractmethod
    def explicit_transpose(self, jacobian: Any, weights: Array, total: Any) -> None:
        """Adds an explicit Jacobian's rows, combined by `weights`, to a sum."""

    @abstractmethod
    def sample_patches(self, inputs: Array, positions: Array) -> Array:
        """The patches at (images, draws) `positions`, each with a 1 appended."""

    @abstractmethod
    def sample_responses(self, cotangent: Array, choice: Array, positions: Array) -> Array:
        """(images, draws, filters): the cotangent where a filter chose that position, else zero."""

    # The passes, in terms of the kernels

    def store(self, trace: Trace, cotangent: Array) -> Any:
        if self.stores_explicitly:
            return self.explicit_jacobian(trace.pattern, trace.patches, cotangent)
        return self.store_jacobian(trace.pattern, cotangent)

    def add_product(
        self, jacobian: Any, weights: Any, trace: Trace, direction: Any, total: Array
    ) -> None:
        if self.stores_explicitly:
            self.explicit_product(jacobian, direction, total)
        else:
            self.hadamard(trace.pattern, jacobian, direction, trace.patches, total)

    def add_transposed(self, jacobian: Any, trace: Trace, shares: Array, total: Any) -> None:
        if self.stores_explicitly:
            self.explicit_transpose(jacobian, shares, total)
        else:
            responses = self.hadamard_transpose(trace.pattern, jacobian, shares)
            self.weight_gradient(trace.pattern, trace.patches, responses, total)

    def patches_at(self, trace: Trace, positions: Array) -> Array:
        return self.sample_patches(trace.inputs, positions)

    def responses_at(self, trace: Trace, cotangent: Array, positions: Array) -> Array:
        return self.sample_responses(cotangent, trace.choice, positions)
