"""The fused nodes, as calls of their own C kernels that a `Program` records."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from ...nn.nodes import Node
from ...support import threads
from ...support.arrays import spans
from ..device import Device
from ..fused import AffineOperation, FusedOperation
from ..fused_nodes import Affine, Fused
from ..operations import Footprint, Operation
from .algebra import CpuAlgebra
from .library import Library, round_up
from .program import Deferred, Program, Shared, Summed
from .signatures import BY_KERNEL

_THREADED_BYTES = 2**20  # of weights, from which packing them is worth threads


class Calls:
    """One node's libraries, and the recording of calls into them."""

    def __init__(
        self,
        node: Node,
        libraries: Sequence[Library],
        device: Device,
        program: Callable[[], Program],
        together: bool,
    ) -> None:
        self.device = device
        self.program = program
        self.together = together
        self._layer = node.name
        self._libraries = libraries
        self._holders: dict[str, Library | None] = {}
        self._work = node.multiply_adds or node.inputs
        self.scratch_bytes = max(self.constant(f"{name}_scratch_bytes") for name in BY_KERNEL)

    def holder(self, name: str) -> Any:
        """The library with this name in it, or None."""
        if name not in self._holders:
            self._holders[name] = next((each for each in self._libraries if each.has(name)), None)
        return self._holders[name]

    def constant(self, name: str) -> int:
        return int(self.holder(name).constant(name)) if self.holder(name) else 0

    def add(self, kernel: str, *, option: int = 0, passes: int = 0, **operands: Any) -> None:
        """`passes` is its work, in convolutions."""
        program = self.program()
        program.add(self._layer, self.holder(kernel).kernel(kernel), option, operands)
        program.together |= self.together
        program.work += passes * self._work
        program.largest_work = max(program.largest_work, self._work)


class CpuFused(FusedOperation):
    def __init__(self, node: Fused, calls: Calls) -> None:
        self.node = node
        self.calls = calls
        self._new = calls.device.result

    def forward(self, weights: Any, patches: Any, addend: Any, choose: bool) -> tuple[Any, Any]:
        output = self._new(len(patches), self.node.outputs)
        choice = Deferred(output.shape, np.int16) if choose else None
        self.calls.add(
            "forward",
            passes=1,
            weights=weights and weights.packed("forward"),
            source=patches,
            pattern=choice,
            result=output,
            extra=addend,
        )
        return output, choice

    def input_gradient(self, pattern: Any, weights: Any, responses: Any) -> Deferred:
        calls = self.calls
        rows = responses.shape[1] if len(responses.shape) == 3 else 1
        gradient = self._new(len(responses), rows, self.node.inputs)
        takes_all_rows = rows > 1 and calls.holder("input_jacobian")
        kernel = "input_jacobian" if takes_all_rows else "input_gradient"
        if calls.constant(f"{kernel}_is_pooled"):
            responses = calls.program().step_of(responses).operands[1]  # what was scattered
        calls.add(
            kernel,
            option=rows,
            passes=rows,
            weights=weights and weights.packed("input_gradient"),
            source=responses,
            pattern=pattern,
            result=gradient,
        )
        return gradient

    def add_live(self, base: Any, extra: Any, choice: Any) -> Deferred:
        result = self._new(*extra.shape)
        rows = self.rows(extra)
        self.calls.add(
            "add_live", option=rows, base=base, added=extra, choice=choice, result=result
        )
        return result


class CpuMixing(CpuFused):
    def tangent(
        self, pattern: Any, direction: Any, patches: Any, weights: Any, moved: Any
    ) -> Deferred:
        output = self._new(len(moved), self.node.outputs)
        self.calls.add("respond", passes=1, source=moved, pattern=pattern, result=output)
        return output


class Weights:
    """A node's parameters, packed for each kind of kernel when that first needs them."""

    def __init__(self, operation: CpuAffine, parameters: np.ndarray) -> None:
        self._operation = operation
        self._parameters = parameters
        self._packed: dict[str, Shared] = {}

    def packed(self, kernel: str) -> Shared:
        operation = self._operation
        if kernel == "input_gradient" and not operation.calls.holder("pack_input_gradient_weights"):
            kernel = "respond"  # they share a layout
        if kernel not in self._packed:
            self._packed[kernel] = Shared(operation.pack(kernel, self._parameters))
        return self._packed[kernel]


def sum_bytes(operation: Operation) -> int:
    """Of its weights' gradient, in the layout that its kernels add to."""
    if isinstance(operation, CpuAffine):
        return round_up(operation.calls.constant("sum_bytes"))
    return round_up(operation.footprint.explicit_row)


class Sum:
    """Every node's weight gradient in its packed layout."""

    def __init__(self, operations: Sequence[Operation], size: int, algebra: CpuAlgebra) -> None:
        self._size = size
        self._algebra = algebra
        ends = np.cumsum([0, *map(sum_bytes, operations)]).tolist()
        values = algebra.recycled(ends[-1] // algebra.dtype.itemsize, algebra.dtype)
        algebra.clear(values)
        self.parts = {
            each: Summed(values, start) for each, start in zip(operations, ends, strict=False)
        }

    def packed(self, operation: Operation) -> np.ndarray:
        """From the start of its part."""
        values, offset = self.parts[operation]
        return values[offset // values.itemsize :]

    def flat(self) -> np.ndarray:
        flat = self._algebra.empty(self._size)
        flat[: min(each.node.offset for each in self.parts)] = 0
        for each in self.parts:
            gradient = each.node.part_of(flat)
            if isinstance(each, CpuAffine) and not each.node.dense:
                each.calls.holder("unpack_sum").call("unpack_sum", self.packed(each), gradient)
            else:
                gradient[:] = self.packed(each)[: len(gradient)]
        return flat


class CpuAffine(CpuFused, AffineOperation):
    """Where a node's libraries lack `route`, `scatter` or `select_live`, its kernels take the plain
    layouts."""

    node: Affine

    def __init__(self, node: Affine, calls: Calls) -> None:
        super().__init__(node, calls)
        self._real = calls.device.dtype.itemsize
        self._response_length = calls.constant("response_length") or node.outputs
        kinds = ("forward", "respond", "respond", "input_gradient", "explicit")  # with a direction
        self.packed_bytes = sum(calls.constant(f"{kind}_weight_bytes") for kind in kinds)
        responses = self._response_length * self._real
        row = calls.constant("explicit_weight_bytes") or calls.constant("sum_bytes")
        self.footprint = Footprint(
            pattern=calls.constant("pattern_bytes"),
            responses=responses * bool(calls.holder("scatter")),
            pooled_row=responses,
            explicit_row=row if calls.holder("explicit_jacobian") else 0,
            inputs=node.inputs * self._real,
        )

    def pack(self, kernel: str, parameters: np.ndarray) -> np.ndarray:
        """From θ's layout to that kernel's."""
        calls = self.calls
        if not (size := calls.constant(f"{kernel}_weight_bytes")):
            return parameters
        packed = cast(CpuAlgebra, calls.device.algebra).recycled(size, np.uint8)
        function = f"pack_{kernel}_weights"
        pack = partial(calls.holder(function).call, function, parameters, packed)
        if count := calls.constant(f"{kernel}_weight_parts"):
            crew = calls.device.threads if size > _THREADED_BYTES else 1
            parts = spans(count, -(-count // crew))
            threads.each(lambda part: pack(part.start, part.stop), parts, crew)
        else:
            pack()
        return packed

    def weights(self, theta: np.ndarray) -> Weights:
        return Weights(self, self.node.part_of(theta))

    def pattern(self, choice: Any) -> Any:
        if not self.calls.holder("route"):
            return choice
        pattern = Deferred((len(choice), self.footprint.pattern), np.uint8)
        self.calls.add("route", choice=choice, pattern=pattern)
        return pattern

    def _respond(
        self, pattern: Any, weights: Weights, inputs: Any, add_to: Any = None, read_next: Any = None
    ) -> Deferred:
        responses = add_to or self._new(len(inputs), 1, self._response_length)
        self.calls.add(
            "respond",
            option=int(add_to is not None),
            passes=1,
            weights=weights.packed("respond"),
            source=inputs,
            pattern=pattern,
            result=responses,
            extra=read_next,
        )
        return responses

    def tangent(
        self, pattern: Any, direction: Weights, patches: Any, weights: Any, moved: Any
    ) -> Deferred:
        responses = self._respond(pattern, direction, patches)
        if moved is not None:
            self._respond(pattern, weights, moved, add_to=responses)
        if not self.calls.holder("select_live"):
            return responses
        output = self._new(len(patches), self.node.outputs)
        self.calls.add("select_live", pattern=pattern, source=responses, result=output)
        return output

    def scatter(self, pattern: Any, cotangent: Any) -> Any:
        if not (library := self.calls.holder("scatter")):
            return cotangent
        # The Jacobian is stored in the form in which it is carried back, so it is asked for twice.
        if earlier := self.calls.program().earlier_result(
            library.kernel("scatter"), pattern, cotangent
        ):
            return earlier
        rows = self.rows(cotangent)
        responses = self._new(len(cotangent), rows, self._response_length)
        self.calls.add("scatter", option=rows, pattern=pattern, source=cotangent, result=responses)
        return responses

    store_jacobian = scatter

    def weight_gradient(self, pattern: Any, patches: Any, responses: Any, total: Sum) -> None:
        operands = {"inputs": patches, "pattern": pattern, "responses": responses}
        self.calls.add("weight_gradient", passes=1, gradient=total.parts[self], **operands)

    def hadamard(
        self, pattern: Any, jacobian: Any, direction: Weights, patches: Any, total: Any
    ) -> None:
        responses = self._respond(pattern, direction, patches, read_next=jacobian)
        self.calls.add(
            "hadamard", pattern=pattern, jacobian=jacobian, source=responses, result=total
        )

    def hadamard_transpose(self, pattern: Any, jacobian: Any, weights: Any) -> Deferred:
        responses = self._new(len(weights), 1, self._response_length)
        operands = {"pattern": pattern, "jacobian": jacobian, "source": weights}
        self.calls.add("hadamard_transpose", result=responses, **operands)
        return responses

    def explicit_jacobian(self, pattern: Any, patches: Any, cotangent: Any) -> Deferred:
        responses = self.scatter(pattern, cotangent)
        images, rows = responses.shape[:2]
        jacobian = self._new(images, rows, self.footprint.explicit_row // self._real)
        operands = {"inputs": patches, "pattern": pattern, "responses": responses}
        self.calls.add("explicit_jacobian", passes=rows, gradient=jacobian, **operands)
        return jacobian

    def explicit_product(self, jacobian: Any, direction: Weights, total: Any) -> None:
        layout = "explicit" if self.calls.holder("pack_explicit_weights") else "respond"
        packed = direction.packed(layout)
        self.calls.add("explicit_product", direction=packed, jacobian=jacobian, total=total)

    def explicit_transpose(self, jacobian: Any, weights: Any, total: Sum) -> None:
        gradient = total.parts[self]
        self.calls.add("explicit_transpose", gradient=gradient, jacobian=jacobian, shares=weights)

    def sample_patches(self, inputs: Any, positions: np.ndarray) -> Deferred:
        patches = self._new(*positions.shape, self.node.depth + 1)
        operands = {"inputs": inputs, "positions": positions, "result": patches}
        self.calls.add("sample_patches", option=positions.shape[1], **operands)
        return patches

    def sample_responses(self, cotangent: Any, choice: Any, positions: np.ndarray) -> Deferred:
        responses = self._new(*positions.shape, self.node.filters)
        operands = {"cotangent": cotangent, "choice": choice, "positions": positions}
        self.calls.add("sample_responses", option=positions.shape[1], result=responses, **operands)
        return responses
