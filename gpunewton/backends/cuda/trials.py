"""What a layer's kernels are checked and timed on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...support import profiling
from ...support.arrays import Array
from ..device import Device
from ..fused_nodes import Affine
from .candidates import TYPICAL_CLASSES, Candidate, Role

_BLOCK_VALUES = 100_003
_TOLERANCE = 1e-4


class Contest(NamedTuple):
    job: str  # "forward" or "derivatives"
    node: Affine
    role: Role
    entrants: list[Candidate]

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
        self._inputs, self._outputs = (
            self._draw(images, node.inputs),
            self._draw(images, node.outputs),
        )
        self._theta = self._draw(node.offset + node.parameter_count)
        if contest.job == "derivatives":
            self._choice = self._draw(images, node.outputs, places=node.pool**2)
        if contest.makes_jacobians:
            self._rows = self._draw(images, classes, node.outputs)
            self._weights = self._draw(images, classes)

    def _draw(self, *shape: int, places: int = 0) -> Array:
        """A block of random numbers is repeated on the device, as drawing or uploading all would
        take longer than the trial."""
        size = math.prod(shape)
        block = self._rng.integers(-2, 3, min(size, _BLOCK_VALUES), np.int8)
        if places:
            block = (
                self._rng.integers(-places * self._contest.node.relu, places, len(block))
                .clip(-1)
                .astype(np.int16)
            )
        assign = self._device.algebra.assign
        first = self._device.asarray(block, np.int16 if places else None)
        values = self._device.xp.empty(size, first.dtype)
        filled = len(first)
        assign(values[:filled], first)
        while more := min(filled, size - filled):
            assign(values[filled : filled + more], values[:more])
            filled += more
        return values.reshape(shape)

    def forward(self, operation: Any) -> list[Array]:
        addend = None if self._contest.node.dense else self._outputs
        return list(
            operation.forward(
                operation.weights(self._theta), operation.patches(self._inputs), addend, True
            )
        )

    def derivatives(self, operation: Any, jacobians: bool) -> list[Array]:
        zeros, passes_back = self._device.algebra.zeros, self._contest.role.passes_back
        weights, choice, total = (
            operation.weights(self._theta),
            self._choice,
            zeros(len(self._theta)),
        )
        patches, responses = (
            operation.patches(self._inputs),
            operation.scatter(choice, self._outputs),
        )
        operation.weight_gradient(choice, patches, responses, total)
        found = [
            total,
            operation.tangent(
                choice, weights, patches, weights, self._inputs if passes_back else None
            ),
        ]
        found += [operation.input_gradient(choice, weights, responses)] if passes_back else []
        if self._contest.is_check:
            return found
        found += [product := zeros(*self._weights.shape), total := zeros(len(total))]
        if not operation.stores_explicitly:
            operation.hadamard(choice, self._rows, weights, patches, product)
            operation.weight_gradient(
                choice,
                patches,
                operation.hadamard_transpose(choice, self._rows, self._weights),
                total,
            )
        elif jacobians:
            found.append(explicit := operation.explicit_jacobian(choice, patches, self._rows))
            operation.explicit_product(explicit, weights, product)
            operation.explicit_transpose(explicit, self._weights, total)
        if jacobians and passes_back:
            found.append(
                operation.input_gradient(choice, weights, operation.scatter(choice, self._rows))
            )
        return found

    def _run(self, operation: Any, everything: bool) -> list[Array]:
        return (
            self.forward(operation)
            if self._contest.job == "forward"
            else self.derivatives(operation, everything)
        )

    def results(self, operation: Any) -> list[Array]:
        return [each.reshape(-1) for each in self._run(operation, True)]

    def is_right(self, operation: Any, right_results: list[Array]) -> bool:
        for found, right in zip(self.results(operation), right_results, strict=True):
            if found.shape != right.shape:
                return False
            gap, size = self._device.algebra.largest_gap(found, right)
            if gap > _TOLERANCE * size or not math.isfinite(size):
                return False
        return True

    def seconds(self, operation: Any) -> float:
        first = profiling.fastest(self._device, lambda: self._run(operation, False), 1)
        return min(
            first,
            profiling.fastest(
                self._device, lambda: self._run(operation, False), 1 if first > 0.05 else 4
            ),
        )
