"""A node's operations, as calls of its own C kernels that a `Program` records."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from ...nn.nodes import Affine
from ...support import threads
from ...support.arrays import spans
from ..device import Device
from ..operations import AffineOperation, Footprint, Operation
from .algebra import CpuAlgebra
from .library import Library, round_up
from .program import Deferred, Operand, Program, Shared, Summed

WITH_SCRATCH = (
    "forward",
    "respond",
    "weight_gradient",
    "input_gradient",
    "input_jacobian",
    "explicit_jacobian",
)
_THREADED_BYTES = 2**20  # of weights, from which packing them is worth threads


class CpuOperation(Operation):
    packed_bytes = sum_bytes = 0

    def __init__(
        self,
        node: Any,
        libraries: Sequence[Library],
        device: Device,
        program: Callable[[], Program],
        together: bool,
    ) -> None:
        self.node, self.together = node, together
        self._libraries, self._device, self._program = libraries, device, program
        self.algebra = cast(CpuAlgebra, device.algebra)
        self._holders: dict[str, Library | None] = {}
        self._work = getattr(node, "multiply_adds", node.inputs)
        self.scratch_bytes = max(self.constant(f"{name}_scratch_bytes") for name in WITH_SCRATCH)

    def holder(self, name: str) -> Any:
        """The library with this name in it, or None."""
        if name not in self._holders:
            self._holders[name] = next((each for each in self._libraries if each.has(name)), None)
        return self._holders[name]

    def constant(self, name: str) -> int:
        return int(self.holder(name).constant(name)) if self.holder(name) else 0

    def _add(self, kernel: str, *operands: Operand, option: int = 0, passes: int = 0) -> None:
        """`passes` is its work, in convolutions."""
        program = self._program()
        program.add(self.node.name, self.holder(kernel).kernel(kernel), *operands, option=option)
        program.together |= self.together
        program.work += passes * self._work
        program.largest_work = max(program.largest_work, self._work)

    def _new(self, *shape: int) -> Deferred:
        return Deferred(shape, self._device.dtype)

    def _rows(self, cotangent: Any) -> int:
        return math.prod(cotangent.shape[1:]) // self.node.outputs

    def forward(self, weights: Any, patches: Any, addend: Any, choose: bool) -> tuple[Any, Any]:
        output = self._new(len(patches), self.node.outputs)
        choice = Deferred(output.shape, np.int16) if choose else None
        packed = weights and weights.packed("forward")
        self._add("forward", packed, patches, choice, output, addend, passes=1)
        return output, choice

    def input_gradient(self, pattern: Any, weights: Any, responses: Any) -> Deferred:
        rows = responses.shape[1] if len(responses.shape) == 3 else 1
        gradient = self._new(len(responses), rows, self.node.inputs)
        kernel = (
            "input_jacobian" if rows > 1 and self.holder("input_jacobian") else "input_gradient"
        )
        if self.constant(f"{kernel}_is_pooled"):
            responses = self._program().step_of(responses).operands[1]  # what was scattered
        packed = weights and weights.packed("input_gradient")
        self._add(kernel, packed, responses, pattern, gradient, option=rows, passes=rows)
        return gradient

    def add_live(self, base: Any, extra: Any, choice: Any) -> Deferred:
        result = self._new(*extra.shape)
        self._add("add_live", base, extra, choice, result, option=self._rows(extra))
        return result


class CpuMixing(CpuOperation):
    def tangent(
        self, pattern: Any, direction: Any, patches: Any, weights: Any, moved: Any
    ) -> Deferred:
        output = self._new(len(moved), self.node.outputs)
        self._add("respond", None, moved, pattern, output, passes=1)
        return output


class Weights:
    """A node's parameters, packed for each kind of kernel when that first needs them."""

    def __init__(self, operation: CpuAffine, parameters: np.ndarray) -> None:
        self._operation, self._parameters = operation, parameters
        self._packed: dict[str, Shared] = {}

    def packed(self, kernel: str) -> Shared:
        own = self._operation
        if kernel == "input_gradient" and not own.holder("pack_input_gradient_weights"):
            kernel = "respond"  # they share a layout
        if kernel not in self._packed:
            packed = self._parameters
            if size := own.constant(f"{kernel}_weight_bytes"):
                packed = own.algebra.block(size, np.uint8)
                own.pack(kernel, self._parameters, packed)
            self._packed[kernel] = Shared(packed)
        return self._packed[kernel]


class Sum:
    """Every node's weight gradient in its packed layout."""

    def __init__(self, operations: list[CpuAffine], size: int, algebra: CpuAlgebra) -> None:
        self._operations, self._size, self._algebra = operations, size, algebra
        ends = np.cumsum([0, *(each.sum_bytes for each in operations)]).tolist()
        self._values = algebra.block(ends[-1] // algebra.dtype.itemsize, algebra.dtype)
        algebra.clear(self._values)
        self.parts = {
            each: Summed(self._values, start) for each, start in zip(operations, ends, strict=False)
        }

    def flat(self) -> np.ndarray:
        flat = self._algebra.empty(self._size)
        flat[: min(each.node.offset for each in self._operations)] = 0
        for each, (values, offset) in self.parts.items():
            packed, own = values[offset // values.itemsize :], each.node.parameters(flat)
            if each.node.dense:
                own[:] = packed[: len(own)]
            else:
                each.holder("unpack_sum").call("unpack_sum", packed, own)
        return flat


class CpuAffine(CpuOperation, AffineOperation):
    """Where a node's libraries lack `route`, `scatter` or `select_live`, its kernels take the plain
    layouts."""

    node: Affine

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._response_length = self.constant("response_length") or self.node.outputs
        packed = self.constant("sum_bytes")
        self.sum_bytes = round_up(packed)
        kinds = ("forward", "respond", "respond", "input_gradient", "explicit")  # with a direction
        self.packed_bytes = sum(self.constant(f"{kind}_weight_bytes") for kind in kinds)
        responses = self._response_length * self._device.dtype.itemsize
        row = self.constant("explicit_weight_bytes") or packed
        explicit = row if self.holder("explicit_jacobian") else 0
        pattern, spread = self.constant("pattern_bytes"), responses * bool(self.holder("scatter"))
        self.footprint = Footprint(0, pattern, spread, responses, explicit)

    def pack(self, kernel: str, parameters: np.ndarray, packed: np.ndarray) -> None:
        """From θ's layout to that kernel's."""
        function, count = f"pack_{kernel}_weights", self.constant(f"{kernel}_weight_parts")
        pack = partial(self.holder(function).call, function, parameters, packed)
        if not count:
            return pack()
        crew = self._device.threads if packed.nbytes > _THREADED_BYTES else 1
        threads.each(lambda own: pack(own.start, own.stop), spans(count, -(-count // crew)), crew)

    def weights(self, theta: np.ndarray) -> Weights:
        return Weights(self, self.node.parameters(theta))

    def pattern(self, choice: Any) -> Any:
        if not self.holder("route"):
            return choice
        pattern = Deferred((len(choice), self.footprint.pattern), np.uint8)
        self._add("route", choice, pattern)
        return pattern

    def _respond(
        self, pattern: Any, direction: Weights, inputs: Any, read_next: Any = None
    ) -> Deferred:
        responses = self._new(len(inputs), 1, self._response_length)
        self._add(
            "respond", direction.packed("respond"), inputs, pattern, responses, read_next, passes=1
        )
        return responses

    def tangent(
        self, pattern: Any, direction: Weights, patches: Any, weights: Any, moved: Any
    ) -> Deferred:
        responses = self._respond(pattern, direction, patches)
        if moved is not None:
            self._add(
                "respond", weights.packed("respond"), moved, pattern, responses, option=1, passes=1
            )
        if not self.holder("select_live"):
            return responses
        output = self._new(len(patches), self.node.outputs)
        self._add("select_live", pattern, responses, output)
        return output

    def scatter(self, pattern: Any, cotangent: Any) -> Any:
        if not self.holder("scatter"):
            return cotangent
        # The Jacobian is stored in the form in which it is carried back, so it is asked for twice.
        kernel = self.holder("scatter").kernel("scatter")
        if earlier := self._program().earlier_result(kernel, pattern, cotangent):
            return earlier
        responses = self._new(len(cotangent), self._rows(cotangent), self._response_length)
        self._add("scatter", pattern, cotangent, responses, option=responses.shape[1])
        return responses

    store_jacobian = scatter

    def weight_gradient(self, pattern: Any, patches: Any, responses: Any, total: Sum) -> None:
        self._add("weight_gradient", total.parts[self], patches, pattern, responses, passes=1)

    def hadamard(
        self, pattern: Any, jacobian: Any, direction: Weights, patches: Any, total: Any
    ) -> None:
        self._add(
            "hadamard",
            pattern,
            jacobian,
            self._respond(pattern, direction, patches, jacobian),
            total,
        )

    def hadamard_transpose(self, pattern: Any, jacobian: Any, weights: Any) -> Deferred:
        responses = self._new(len(weights), 1, self._response_length)
        self._add("hadamard_transpose", pattern, jacobian, weights, responses)
        return responses

    def explicit_jacobian(self, pattern: Any, patches: Any, cotangent: Any) -> Deferred:
        responses = self.scatter(pattern, cotangent)
        jacobian = self._new(
            *responses.shape[:2], self.footprint.explicit_row // self._device.dtype.itemsize
        )
        self._add(
            "explicit_jacobian", jacobian, patches, pattern, responses, passes=responses.shape[1]
        )
        return jacobian

    def explicit_product(self, jacobian: Any, direction: Weights, total: Any) -> None:
        packed = direction.packed("explicit" if self.holder("pack_explicit_weights") else "respond")
        self._add("explicit_product", packed, jacobian, total)

    def explicit_transpose(self, jacobian: Any, weights: Any, total: Sum) -> None:
        self._add("explicit_transpose", total.parts[self], jacobian, weights)

    def sample_patches(self, inputs: Any, positions: np.ndarray) -> Deferred:
        patches = self._new(*positions.shape, self.node.depth + 1)
        self._add("sample_patches", inputs, positions, patches, option=positions.shape[1])
        return patches

    def sample_responses(self, cotangent: Any, choice: Any, positions: np.ndarray) -> Deferred:
        responses = self._new(*positions.shape, self.node.filters)
        self._add(
            "sample_responses", cotangent, choice, positions, responses, option=positions.shape[1]
        )
        return responses
