"""What a device compiles for one node of a network.

Its methods take and return whole chunks, images first, and never need a value on the host.

* An activation or its tangent is (images, values), flattened as (height, width, channels).
* A cotangent is (images, rows, values): one row for a gradient, or else one a class.
* `choice` is int16 and shaped like the node's output: the row-major place of each maximum in its
  pooling window, or DEAD where ReLU cut the unit off.
* Weights, patches, patterns, responses, stored Jacobians and sums are each operation's own.
  Patches stand for the paper's φ(pad(Z)), a pattern for P_pool, and responses for values on S.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from ..nn.nodes import Affine, Node
from ..support.arrays import Array

DEAD = -1

EXPLICIT_WORTH = 2  # times the memory of a pooled Jacobian


class Footprint(NamedTuple):
    """The bytes that one image takes in one node."""

    patches: int = 0  # beyond the input itself
    pattern: int = 0  # beyond the choices themselves
    responses: int = 0
    pooled_row: int = 0  # of the Jacobian against the pooled output
    explicit_row: int = 0  # of the Jacobian against the parameters, where that can be kept


class Operation(ABC):
    """A mixing node needs no more than this."""

    node: Node
    footprint = Footprint()

    def weights(self, theta: Array) -> Any:
        """The node's part of θ, or of a direction."""
        return None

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

    @abstractmethod
    def add_live(self, base: Array, extra: Array, choice: Array) -> Array:
        """base + extra, for two tangents or cotangents of the output, leaving out the dead units
        of `extra`. Either `base` or `choice` may be None."""


class AffineOperation(Operation):
    node: Affine

    @property
    def stores_explicitly(self) -> bool:
        """Whether the Jacobian is better kept against the parameters than against the output.

        Products then need no convolution at all, which is worth up to twice the memory. Early
        layers, with small filters on large images, take far less.
        """
        own = self.footprint
        return not self.node.dense and 0 < own.explicit_row <= EXPLICIT_WORTH * own.pooled_row

    @abstractmethod
    def weight_gradient(self, pattern: Any, patches: Any, responses: Any, total: Any) -> None:
        """Adds to a sum from `Device.new_sum`."""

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
