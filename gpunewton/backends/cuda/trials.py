"""What a layer's kernels are checked and timed on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...support import profiling
from ...support.arrays import Array
from ..device import Device
from ..fused_nodes import Affine
from ..fused_operation import FusedOperation
from ..operations import Trace
from .candidates import TYPICAL_CLASSES, Candidate, Role
from .kernels import Module

_BLOCK_VALUES = 100_003
_TOLERANCE = 1e-4


class Contest(NamedTuple):
    job: str  # "forward" or "derivatives"
    node: Affine
    role: Role
    entrants: list[Candidate]

    @property
    def modules(self) -> list[Module]:
        return [module for each in self.entrants for module in each.modules]

    @property
    def is_check(self) -> bool:
        """Tensor cores are taken if they are right, as one compilation serves all wide layers."""
        return any(each.kind == "tensor" for each in self.entrants)

    @property
    def makes_jacobians(self) -> bool:
        return self.job == "derivatives" and not self.is_check

    @property
    def key(self) -> str:
        """The same for all nodes of one shape."""
        more = [self.role.passes_back] if self.job == "derivatives" else []
        numbers = (str(int(n)) for n in (*self.node.constants().values(), *more))
        return " ".join(
            [self.job, *numbers, *(each.name for each in self.entrants if self.is_check)]
        )


class Trial:
    """A node's work on small whole numbers, whose sums are exact in any order, and often tie."""

    def __init__(
        self, contest: Contest, device: Device, images: int, classes: int = TYPICAL_CLASSES
    ) -> None:
        self._contest, self._device, self._rng = contest, device, np.random.default_rng(0)
        node = contest.node
        self._inputs = self._draw(images, node.inputs)
        self._outputs = self._draw(images, node.outputs)
        self._folded = self._draw(node.offset + node.parameter_count)
        if contest.job == "derivatives":
            self._choice = self._draw(images, node.outputs, places=node.pool**2)
        if contest.makes_jacobians:
            self._rows = self._draw(images, classes, node.outputs)
            self._shares = self._draw(images, classes)

    def _draw(self, *shape: int, places: int = 0) -> Array:
        """A block of random numbers is repeated on the device, as drawing or uploading all would
        take longer than the trial."""
        size = math.prod(shape)
        block = self._rng.integers(-2, 3, min(size, _BLOCK_VALUES), np.int8)
        if places:
            lowest = -places if self._contest.node.relu else 0  # half of the units are then dead
            block = self._rng.integers(lowest, places, len(block)).clip(-1).astype(np.int16)
        assign = self._device.algebra.assign
        first = self._device.asarray(block, np.int16 if places else None)
        values = self._device.xp.empty(size, first.dtype)
        filled = len(first)
        assign(values[:filled], first)
        while more := min(filled, size - filled):
            assign(values[filled : filled + more], values[:more])
            filled += more
        return values.reshape(shape)

    def _derivatives(self, operation: FusedOperation, trace: Trace, jacobians: bool) -> list[Array]:
        zeros, own = self._device.algebra.zeros, operation.derivatives
        passes_back = self._contest.role.passes_back
        weights = own.weights(self._folded)
        gradient = zeros(len(self._folded))
        responses = own.scatter(self._choice, self._outputs)
        own.weight_gradient(trace, responses, gradient)
        moved = self._inputs if passes_back else None
        found = [gradient, operation.push_forward(weights, trace, weights, [moved])]
        if passes_back:
            found.append(own.input_gradient(self._choice, weights, responses))
        if self._contest.is_check:
            return found
        product, transposed = zeros(*self._shares.shape), zeros(len(gradient))
        found += [product, transposed]
        if jacobians or not operation.stores_explicitly:
            stored = operation.store(trace, self._rows)
            operation.add_product(stored, weights, trace, weights, product)
            operation.add_transposed(stored, trace, self._shares, transposed)
            if operation.stores_explicitly:
                found.append(stored)
        if jacobians and passes_back:
            rows = own.scatter(self._choice, self._rows)
            found.append(own.input_gradient(self._choice, weights, rows))
        return found

    def _run(self, operation: FusedOperation, jacobians: bool) -> Sequence[Array]:
        """Making `jacobians` is checked but not timed, as many products follow it."""
        patches = operation.derivatives.patches(self._inputs)
        if self._contest.job == "derivatives":
            trace = Trace(patches=patches, pattern=self._choice)
            return self._derivatives(operation, trace, jacobians)
        addend = None if self._contest.node.dense else self._outputs
        return operation.forward(operation.weights(self._folded), patches, addend, True)

    def results(self, operation: FusedOperation) -> list[Array]:
        return [each.reshape(-1) for each in self._run(operation, True)]

    def is_right(self, operation: FusedOperation, right_results: list[Array]) -> bool:
        for found, right in zip(self.results(operation), right_results, strict=True):
            if found.shape != right.shape:
                return False
            gap, size = self._device.algebra.largest_gap(found, right)
            if gap > _TOLERANCE * size or not math.isfinite(size):
                return False
        return True

    def seconds(self, operation: FusedOperation) -> float:
        fastest = partial(profiling.fastest, self._device, partial(self._run, operation, False))
        first = fastest(1)
        return min(first, fastest(1 if first > 0.05 else 4))
