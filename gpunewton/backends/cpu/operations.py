"""The fused nodes, as calls of their own C kernels that a `Program` records."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from ...nn.nodes import Node
from ...support import threads
from ...support.arrays import Array, spans
from ..device import Device
from ..fused_nodes import Affine, Fused
from ..fused_operation import Derivatives, FusedOperation
from ..operations import Footprint, NodeWeights, Operation, Trace, row_count
from .algebra import CpuAlgebra
from .library import Library, round_up
from .program import Deferred, Program, Shared, Summed
from .signatures import BY_KERNEL

_THREADED_BYTES = 2**20  # of weights, from which packing them is worth threads
_PACKERS = {
    "forward": "pack_forward_weights",
    "respond": "pack_respond_weights",
    "input_gradient": "pack_input_gradient_weights",
    "explicit": "pack_explicit_weights",
}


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

    def add(self, kernel: str, *, option: int = 0, passes: int = 0, **operands: Array) -> None:
        """`passes` is its work, in convolutions."""
        program = self.program()
        program.add(self._layer, self.holder(kernel).kernel(kernel), option, operands)
        program.together |= self.together
        program.work += passes * self._work
        program.largest_work = max(program.largest_work, self._work)


class CpuCommon:
    """The kernels that have one form for all fused nodes."""

    def __init__(self, node: Fused, calls: Calls) -> None:
        self.node = node
        self.calls = calls
        self._new = calls.device.result

    def forward(
        self, weights: PackedWeights | None, inputs: Array, addend: Array, choose: bool
    ) -> tuple[Deferred, Deferred | None]:
        output = self._new(len(inputs), self.node.outputs)
        choice = Deferred(output.shape, np.int16) if choose else None
        operands = {"source": inputs, "pattern": choice, "result": output, "extra": addend}
        self.calls.add(
            "forward", passes=1, weights=weights and weights.packed("forward"), **operands
        )
        return output, choice

    def add_live(self, base: Array, extra: Array, choice: Array) -> Deferred:
        result = self._new(*extra.shape)
        operands = {"base": base, "added": extra, "choice": choice, "result": result}
        self.calls.add("add_live", option=row_count(self.node, extra), **operands)
        return result

    def sample_patches(self, inputs: Array, positions: np.ndarray) -> Deferred:
        patches = self._new(*positions.shape, self.node.depth + 1)
        operands = {"inputs": inputs, "positions": positions, "result": patches}
        self.calls.add("sample_patches", option=positions.shape[1], **operands)
        return patches

    def sample_responses(self, cotangent: Array, choice: Array, positions: np.ndarray) -> Deferred:
        responses = self._new(*positions.shape, self.node.filters)
        operands = {"cotangent": cotangent, "choice": choice, "positions": positions}
        self.calls.add("sample_responses", option=positions.shape[1], result=responses, **operands)
        return responses


class CpuDerivatives(Derivatives):
    """As it stands, of a pool or an addition."""

    def __init__(self, node: Fused, calls: Calls) -> None:
        self.node = node
        self.calls = calls
        self._new = calls.device.result

    def tangent(
        self, trace: Trace, direction: NodeWeights, weights: NodeWeights, moved: Array
    ) -> Deferred:
        output = self._new(len(moved), self.node.outputs)
        self.calls.add("respond", passes=1, source=moved, pattern=trace.pattern, result=output)
        return output

    def input_gradient(
        self, pattern: Array, weights: PackedWeights | None, responses: Array
    ) -> Deferred:
        calls = self.calls
        rows = responses.shape[1] if len(responses.shape) == 3 else 1
        gradient = self._new(len(responses), rows, self.node.inputs)
        takes_all_rows = rows > 1 and calls.holder("input_jacobian")
        kernel = "input_jacobian" if takes_all_rows else "input_gradient"
        if calls.constant(f"{kernel}_is_pooled"):
            responses = (
                calls.program().call_that_writes(responses).operands[1]
            )  # what was scattered
        packed = weights and weights.packed("input_gradient")
        operands = {"weights": packed, "source": responses, "pattern": pattern, "result": gradient}
        calls.add(kernel, option=rows, passes=rows, **operands)
        return gradient


class PackedWeights:
    """A node's, packed for each kind of kernel when that first needs them."""

    def __init__(self, calls: Calls, parameters: np.ndarray) -> None:
        self._calls = calls
        self._parameters = parameters
        self._packed: dict[str, Shared] = {}

    def _pack(self, kernel: str) -> np.ndarray:
        calls = self._calls
        if not (size := calls.constant(f"{kernel}_weight_bytes")):
            return self._parameters
        packed = cast(CpuAlgebra, calls.device.algebra).recycled(size, np.uint8)
        pack = partial(
            calls.holder(_PACKERS[kernel]).call, _PACKERS[kernel], self._parameters, packed
        )
        if count := calls.constant(f"{kernel}_weight_parts"):
            crew = calls.device.threads if size > _THREADED_BYTES else 1
            parts = spans(count, -(-count // crew))
            threads.each(lambda part: pack(part.start, part.stop), parts, crew)
        else:
            pack()
        return packed

    def packed(self, kernel: str) -> Shared:
        if kernel != "forward" and not self._calls.holder(_PACKERS[kernel]):
            kernel = "respond"  # they share a layout
        if kernel not in self._packed:
            self._packed[kernel] = Shared(self._pack(kernel))
        return self._packed[kernel]


def calls_of(operation: Operation) -> Calls | None:
    """None for a node that runs in NumPy."""
    kernels = operation.common if isinstance(operation, FusedOperation) else operation
    return getattr(kernels, "calls", None)


def sum_bytes(operation: Operation) -> int:
    """Of its weights' gradient, in the layout that its kernels add to."""
    if isinstance(operation.node, Affine) and (calls := calls_of(operation)):
        return round_up(calls.constant("sum_bytes"))
    return round_up(operation.footprint.explicit_row)


class PackedSum:
    """Every node's weight gradient in its packed layout."""

    def __init__(self, operations: Sequence[Operation], size: int, algebra: CpuAlgebra) -> None:
        self._operations = operations
        self._size = size
        self._algebra = algebra
        ends = np.cumsum([0, *map(sum_bytes, operations)]).tolist()
        values = algebra.recycled(ends[-1] // algebra.dtype.itemsize, algebra.dtype)
        algebra.clear(values)
        starts = zip(operations, ends, strict=False)
        self._parts = {each.node.index: Summed(values, start) for each, start in starts}
        self.parts = {
            getattr(each, "derivatives", None): self.part(each.node) for each in operations
        }

    def part(self, node: Node) -> Summed:
        return self._parts[node.index]

    def packed(self, node: Node) -> np.ndarray:
        """From the start of its part."""
        values, offset = self.part(node)
        return values[offset // values.itemsize :]

    def flat(self) -> np.ndarray:
        flat = self._algebra.empty(self._size)
        flat[: min(each.node.offset for each in self._operations)] = 0
        for each in self._operations:
            node = each.node
            gradient = node.part_of(flat)
            if isinstance(node, Affine) and not node.dense and (calls := calls_of(each)):
                calls.holder("unpack_sum").call("unpack_sum", self.packed(node), gradient)
            else:
                gradient[:] = self.packed(node)[: len(gradient)]
        return flat


Sum = PackedSum


class CpuAffine(CpuDerivatives):
    """Where a node's libraries lack `route`, `scatter` or `select_live`, its kernels take the plain
    layouts."""

    node: Affine

    def __init__(self, node: Affine, calls: Calls) -> None:
        super().__init__(node, calls)
        self._real = calls.device.dtype.itemsize
        self._response_length = calls.constant("response_length") or node.outputs
        kinds = ("forward", "respond", "respond", "input_gradient", "explicit")  # with a direction
        self.held_bytes = sum(calls.constant(f"{kind}_weight_bytes") for kind in kinds)
        responses = self._response_length * self._real
        row = calls.constant("explicit_weight_bytes") or calls.constant("sum_bytes")
        self.footprint = Footprint(
            pattern=calls.constant("pattern_bytes"),
            responses=responses if calls.holder("scatter") else 0,
            pooled_row=responses,
            explicit_row=row if calls.holder("explicit_jacobian") else 0,
            inputs=node.inputs * self._real,
        )

    def weights(self, folded: np.ndarray) -> PackedWeights:
        return PackedWeights(self.calls, self.node.part_of(folded))

    def pattern(self, choice: Array) -> Array:
        if not self.calls.holder("route"):
            return choice
        pattern = Deferred((len(choice), self.footprint.pattern), np.uint8)
        self.calls.add("route", choice=choice, pattern=pattern)
        return pattern

    def _respond(
        self,
        pattern: Array,
        weights: PackedWeights,
        inputs: Array,
        add_to: Array = None,
        read_next: Array = None,
    ) -> Deferred:
        responses = add_to or self._new(len(inputs), 1, self._response_length)
        packed = weights.packed("respond")
        operands = {"source": inputs, "pattern": pattern, "result": responses, "extra": read_next}
        self.calls.add(
            "respond", option=int(add_to is not None), passes=1, weights=packed, **operands
        )
        return responses

    def tangent(
        self, trace: Trace, direction: PackedWeights, weights: PackedWeights, moved: Array
    ) -> Deferred:
        pattern = trace.pattern
        responses = self._respond(pattern, direction, trace.patches)
        if moved is not None:
            self._respond(pattern, weights, moved, add_to=responses)
        if not self.calls.holder("select_live"):
            return responses
        output = self._new(len(pattern), self.node.outputs)
        self.calls.add("select_live", pattern=pattern, source=responses, result=output)
        return output

    def scatter(self, pattern: Array, cotangent: Array) -> Array:
        if not (library := self.calls.holder("scatter")):
            return cotangent
        # The Jacobian is stored in the form in which it is carried back, so it is asked for twice.
        if earlier := self.calls.program().earlier_result(
            library.kernel("scatter"), pattern, cotangent
        ):
            return earlier
        rows = row_count(self.node, cotangent)
        responses = self._new(len(cotangent), rows, self._response_length)
        self.calls.add("scatter", option=rows, pattern=pattern, source=cotangent, result=responses)
        return responses

    store_jacobian = scatter

    def weight_gradient(self, trace: Trace, responses: Array, total: PackedSum) -> None:
        operands = {"inputs": trace.patches, "pattern": trace.pattern, "responses": responses}
        self.calls.add("weight_gradient", passes=1, gradient=total.part(self.node), **operands)

    def hadamard(
        self, trace: Trace, jacobian: Array, direction: PackedWeights, total: Array
    ) -> None:
        responses = self._respond(trace.pattern, direction, trace.patches, read_next=jacobian)
        operands = {"pattern": trace.pattern, "jacobian": jacobian, "source": responses}
        self.calls.add("hadamard", result=total, **operands)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, shares: Array) -> Deferred:
        responses = self._new(len(shares), 1, self._response_length)
        operands = {"pattern": pattern, "jacobian": jacobian, "source": shares}
        self.calls.add("hadamard_transpose", result=responses, **operands)
        return responses

    def explicit_jacobian(self, trace: Trace, cotangent: Array) -> Deferred:
        responses = self.scatter(trace.pattern, cotangent)
        images, rows = responses.shape[:2]
        jacobian = self._new(images, rows, self.footprint.explicit_row // self._real)
        operands = {"inputs": trace.patches, "pattern": trace.pattern, "responses": responses}
        self.calls.add("explicit_jacobian", passes=rows, gradient=jacobian, **operands)
        return jacobian

    def explicit_product(self, jacobian: Array, direction: PackedWeights, total: Array) -> None:
        packed = direction.packed("explicit")
        self.calls.add("explicit_product", direction=packed, jacobian=jacobian, total=total)

    def explicit_transpose(self, jacobian: Array, shares: Array, total: PackedSum) -> None:
        gradient = total.part(self.node)
        self.calls.add("explicit_transpose", gradient=gradient, jacobian=jacobian, shares=shares)
