"""What the passes ask of each node of a network, on any device.

An operation takes and returns whole chunks, images first, and never needs a value on the host.

* An activation or its tangent is (images, values), flattened as (height, width, channels).
* A cotangent is (images, rows, values): one row for a gradient, or else one a class.

There are three kinds. `plain_operation.py` serves any node by its own four functions.
`node_kernels.py` and `fused_operation.py` are faster, for the nodes that have kernels.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from ..nn.nodes import Node
from ..support.arrays import Array

EXPLICIT_WORTH = 2  # times the memory of a Jacobian against the output

# Each kind of kernel has its own form of these, and the passes only hand them on.
NodeWeights = Any  # from `Operation.weights`
Patches = Any  # the paper's φ(pad(Z))
Pattern = Any  # P_pool, or whatever else derivatives need of the forward pass
GradientSum = Any  # from `Device.new_sum`


class Footprint(NamedTuple):
    """The bytes that one image takes in one node."""

    patches: int = 0  # beyond the input itself
    pattern: int = 0  # that is kept for derivatives, beyond the inputs and the patches
    responses: int = 0  # half of what one call takes while it runs
    pooled_row: int = 0  # of the Jacobian against the output
    explicit_row: int = 0  # of the Jacobian against the parameters, where that can be kept
    inputs: int = 0  # that are kept for derivatives


class Trace(NamedTuple):
    """What one node's derivatives need of the forward pass. Either input form is enough."""

    inputs: Array = None
    patches: Patches = None
    pattern: Pattern = None
    choice: Array = None  # where there is an addend, which has no pattern of its own
    bend: Array = None  # for a Hessian; see bends.py


class Activated(NamedTuple):
    """What a node gives in place of its output, if its kernel has applied the activation that
    follows. That node then has no work in the forward pass, and without slopes none in any."""

    values: Array
    slopes: Array  # None unless the pass records, or if the giver's derivatives apply them


class Cotangents:
    """Those on their way back, by the node whose output each belongs to."""

    def __init__(self, operations: Sequence[Operation], wanted: Collection[int]) -> None:
        self._operations = operations
        self._wanted = wanted
        self._waiting: dict[int, Array] = {}

    def wants(self, index: int | None) -> bool:
        return index in self._wanted

    def update(self, index: int, add_to: Callable[[Array], Array]) -> None:
        """`add_to` gets the cotangent so far, or None."""
        self._waiting[index] = add_to(self._waiting.get(index))

    def add(self, index: int, extra: Array) -> None:
        base = self._waiting.get(index)
        self._waiting[index] = extra if base is None else self._operations[index].add(base, extra)

    def take(self, index: int) -> Array:
        return self._waiting.pop(index)


def row_count(node: Node, cotangent: Array) -> int:
    return math.prod(cotangent.shape[1:]) // node.outputs


class Operation(ABC):
    node: Node
    footprint: Footprint
    curvature_kernels: CurvatureKernels | None = None

    def weights(self, folded: Array) -> NodeWeights:
        """The node's part of the folded weights, or of a direction among them."""
        return self.node.part_of(folded) if self.node.parameter_count else None

    def flat(self, weights: NodeWeights) -> Array:
        """Of a plain node: what `weights` was made from."""
        return weights

    @abstractmethod
    def apply(
        self, weights: NodeWeights, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        """The output, and if it `records` the trace. `keeps_choice` is set wherever the pass's
        caller reads what lies between nodes, which may else have a form of the backend's own."""

    def with_patches(self, trace: Trace) -> Trace:
        """From a trace whose patches were dropped."""
        return trace

    @abstractmethod
    def push_forward(
        self, weights: NodeWeights, trace: Trace, direction: NodeWeights, moved: Sequence[Array]
    ) -> Array:
        """The output's tangent. `moved` has each input's, or None for one that does not move."""

    @abstractmethod
    def pull_back(
        self,
        weights: NodeWeights,
        trace: Trace,
        cotangent: Array,
        waiting: Cotangents,
        total: GradientSum,
    ) -> None:
        """Hands the cotangent on to the inputs that want it. It adds its weights' gradient to the
        `total`, unless that is None."""

    @abstractmethod
    def add(self, base: Array, extra: Array) -> Array:
        """The sum of two cotangents of the output."""

    # The rest is asked only of a node with weights.

    @property
    def stores_explicitly(self) -> bool:
        """Whether the Jacobian is better kept against the parameters than against the output.

        Products then need no convolution at all, which is worth up to twice the memory. Early
        layers, with small filters on large images, take far less.
        """
        own = self.footprint
        return 0 < own.explicit_row <= EXPLICIT_WORTH * own.pooled_row

    @abstractmethod
    def store(self, trace: Trace, cotangent: Array) -> Array:
        """The node's part of the Jacobian, from a cotangent with a row for each class."""

    @abstractmethod
    def add_product(
        self,
        jacobian: Array,
        weights: NodeWeights,
        trace: Trace,
        direction: NodeWeights,
        total: Array,
    ) -> None:
        """Adds the node's share of Jv to `total`, which is (images, classes)."""

    @abstractmethod
    def add_transposed(
        self, jacobian: Array, trace: Trace, shares: Array, total: GradientSum
    ) -> None:
        """Adds the Jacobian's rows, combined by (images, classes) `shares`, to a sum."""

    # What curvature is made of. A node with Kronecker factors has the first two, at (images, draws)
    # `positions`, and any other has the third. A cotangent has one row.

    def patches_at(self, trace: Trace, positions: Array) -> Array:
        """(images, draws, depth + 1), as each has a 1 appended for the bias."""
        raise NotImplementedError

    def responses_at(self, trace: Trace, cotangent: Array, positions: Array) -> Array:
        """The cotangent there, before any pooling, as (images, draws, filters)."""
        raise NotImplementedError

    def image_gradients(self, trace: Trace, cotangent: Array) -> Array:
        """(images, rows, parameters)"""
        raise NotImplementedError


class CurvatureKernels(ABC):
    """What a backend may have for a convolution's exact curvature, in place of products of its
    patches and responses written out. A cotangent has one row."""

    gradient_values: int  # that one image's gradient takes on its way

    @abstractmethod
    def write_gradients(self, trace: Trace, cotangent: Array, rows: Array) -> None:
        """Each image's gradient, into the node's part of `rows` of folded weights."""

    @abstractmethod
    def gradients(self, trace: Trace, cotangent: Array) -> Array:
        """The same, as (images, the node's parameters)."""

    @abstractmethod
    def add_squares(self, trace: Trace, cotangent: Array, total: GradientSum) -> None:
        """Adds the squares of those gradients to a sum."""

    @abstractmethod
    def add_patch_gram(self, trace: Trace, roots: Array, gram: Array) -> None:
        """Adds patch·patchᵀ at all positions to the lower triangle, in a pass of its own. Each
        patch has a 1 appended, and is multiplied by its image's root, if there are any."""

    @abstractmethod
    def add_response_gram(self, trace: Trace, cotangent: Array, total: Array, start: int) -> None:
        """The same for the responses, into a square in the vector `total`, from `start`."""
