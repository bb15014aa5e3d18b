"""The fused nodes, as calls of their own C kernels that a `Program` records."""

from __future__ import annotations

import math
from collections.abc import Sequence
from ctypes import CDLL
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...nn.nodes import Node
from ...support import threads
from ...support.arrays import Array, spans
from ..fused_nodes import Affine, Fused
from ..fused_operation import Derivatives, FusedOperation
from ..operations import Activated, Footprint, NodeWeights, Operation, Trace, row_count
from . import tiling
from .algebra import CpuAlgebra
from .library import Library, round_up
from .program import Deferred, Shared, Summed
from .signatures import BY_KERNEL, Sizes

if TYPE_CHECKING:
    from . import CpuDevice

_THREADED_BYTES = 2**20  # of weights, from which packing them is worth threads
_PACKERS = {
    "forward": "pack_forward_weights",
    "respond": "pack_respond_weights",
    "input_gradient": "pack_input_gradient_weights",
    "explicit": "pack_explicit_weights",
}


class Calls(Library):
    """One node's kernels, and the recording of calls to them."""

    def __init__(
        self, node: Node, units: Sequence[CDLL], sizes: Sizes, device: CpuDevice, together: bool
    ) -> None:
        super().__init__(*units, sizes=sizes)
        self.device = device
        self.program = device.program
        self.together = together
        self.group = node.group
        self.scratch_bytes = max(self.constant(f"{name}_scratch_bytes") for name in BY_KERNEL)
        self._layer = node.name
        self._work = node.multiply_adds or node.inputs

    def add(self, kernel: str, *, option: int = 0, passes: int = 0, **operands: Array) -> None:
        """`passes` is its work, in convolutions."""
        program = self.program()
        program.add(self._layer, self.kernel(kernel), option, operands)
        program.together |= self.together
        program.group = math.lcm(program.group, self.group)
        program.work += passes * self._work
        program.largest_work = max(program.largest_work, self._work)

    def make(self, kernel: str, *shape: int, **arguments: Array) -> Deferred:
        """As `add`, with a new `result` of this shape."""
        result = self.device.result(*shape)
        self.add(kernel, result=result, **arguments)
        return result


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
        packed = calls.device.algebra.recycled(size, np.uint8)
        pack = partial(calls.call_with_sizes, _PACKERS[kernel], self._parameters, packed)
        if count := calls.constant(f"{kernel}_weight_parts"):
            crew = calls.device.threads if size > _THREADED_BYTES else 1
            parts = spans(count, -(-count // crew))
            threads.each(lambda part: pack(part.start, part.stop), parts, crew)
        else:
            pack()
        return packed

    def packed(self, kernel: str) -> Shared:
        if kernel != "forward" and not self._calls.has(_PACKERS[kernel]):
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
                calls.call_with_sizes("unpack_sum", self.packed(node), gradient)
            else:
                gradient[:] = self.packed(node)[: len(gradient)]
        return flat


class CpuCommon:
    def __init__(self, node: Fused, calls: Calls) -> None:
        self.node = node
        self.calls = calls
        self._has_choices = node.relu or not tiling.serves_any_size(node)

    def forward(
        self, weights: PackedWeights | None, inputs: Array, addend: Array, choose: bool
    ) -> tuple[Deferred | Activated, Deferred | None]:
        shape = len(inputs), self.node.outputs
        choice = Deferred(shape, np.int16) if choose and self._has_choices else None
        activates = bool(self.calls.sizes.activation)
        slopes = self.calls.device.result(*shape) if choose and activates else None
        packed = weights and weights.packed("forward")
        operands = {"weights": packed, "source": inputs, "pattern": choice, "extra": addend}
        output = self.calls.make("forward", *shape, passes=1, slopes=slopes, **operands)
        return Activated(output, slopes) if activates else output, choice

    def add_live(self, base: Array, extra: Array, choice: Array) -> Deferred:
        rows = row_count(self.node, extra)
        operands = {"base": base, "added": extra, "choice": choice}
        return self.calls.make("add_live", *extra.shape, option=rows, **operands)

    def _sample(self, kernel: str, width: int, positions: Array, **operands: Array) -> Deferred:
        images, draws = positions.shape
        return self.calls.make(
            kernel, images, draws, width, option=draws, positions=positions, **operands
        )

    def sample_patches(self, inputs: Array, positions: Array) -> Deferred:
        return self._sample("sample_patches", self.node.depth + 1, positions, inputs=inputs)

    def sample_responses(self, cotangent: Array, choice: Array, positions: Array) -> Deferred:
        operands = {"cotangent": cotangent, "choice": choice}
        return self._sample("sample_responses", self.node.filters, positions, **operands)


class CpuDerivatives(Derivatives):
    """Where a node lacks `route`, `scatter` or `select_live`, its kernels take the choices and the
    cotangents as they are."""

    def __init__(self, node: Fused, calls: Calls) -> None:
        self.node = node
        self.calls = calls
        self._real = calls.device.dtype.itemsize
        self._response_length = calls.constant("response_length") or node.outputs
        kinds = ("forward", "respond", "respond", "input_gradient", "explicit")  # with a direction
        self.held_bytes = sum(calls.constant(f"{kind}_weight_bytes") for kind in kinds)
        responses = self._response_length * self._real
        row = calls.constant("explicit_weight_bytes") or calls.constant("sum_bytes")
        if isinstance(node, Affine):
            self.footprint = Footprint(
                pattern=calls.constant("pattern_bytes"),
                responses=responses if calls.has("scatter") else 0,
                pooled_row=responses,
                explicit_row=row if calls.has("explicit_jacobian") else 0,
                inputs=node.inputs * self._real,
            )

    def weights(self, folded: np.ndarray) -> PackedWeights | None:
        has_weights = isinstance(self.node, Affine)
        return PackedWeights(self.calls, self.node.part_of(folded)) if has_weights else None

    def pattern(self, choice: Array) -> Array:
        if not self.calls.has("route"):
            return choice
        pattern = Deferred((len(choice), self.footprint.pattern), np.uint8)
        self.calls.add("route", choice=choice, pattern=pattern)
        return pattern

    def respond(
        self, pattern: Array, weights: NodeWeights, patches: Array, base: Array, ahead: Array = None
    ) -> Deferred:
        """`ahead` is fetched meanwhile, for the next kernel."""
        responses = base or self.calls.device.result(len(patches), self._response_length)
        packed = weights and weights.packed("respond")
        operands = {"weights": packed, "source": patches, "pattern": pattern, "extra": ahead}
        adds = int(base is not None)
        self.calls.add("respond", option=adds, passes=1, result=responses, **operands)
        return responses

    def select(self, pattern: Array, responses: Deferred, weights: NodeWeights) -> Deferred:
        if not self.calls.has("select_live"):
            return responses
        shape = len(pattern), self.node.outputs
        return self.calls.make("select_live", *shape, pattern=pattern, source=responses)

    def scatter(self, pattern: Array, cotangent: Array) -> Array:
        calls = self.calls
        if not calls.has("scatter"):
            return cotangent
        # The Jacobian is stored in the form in which it is carried back, so it is asked for twice.
        if earlier := calls.program().earlier_result(calls.kernel("scatter"), pattern, cotangent):
            return earlier
        rows = row_count(self.node, cotangent)
        shape = len(cotangent), rows, self._response_length
        return calls.make("scatter", *shape, option=rows, pattern=pattern, source=cotangent)

    store_jacobian = scatter

    def input_gradient(self, pattern: Array, weights: NodeWeights, responses: Array) -> Deferred:
        calls = self.calls
        rows = responses.shape[1] if len(responses.shape) == 3 else 1
        kernel = "input_jacobian" if rows > 1 and calls.has("input_jacobian") else "input_gradient"
        if calls.constant(f"{kernel}_is_pooled"):
            _, responses, _ = calls.program().call_that_writes(responses).operands  # of scatter
        packed = weights and weights.packed("input_gradient")
        operands = {"weights": packed, "source": responses, "pattern": pattern}
        shape = len(responses), rows, self.node.inputs
        return calls.make(kernel, *shape, option=rows, passes=rows, **operands)

    def weight_gradient(
        self, trace: Trace, responses: Array, total: PackedSum, biases: bool = True
    ) -> None:
        operands = {"inputs": trace.patches, "pattern": trace.pattern, "responses": responses}
        operands["gradient"] = total.part(self.node)
        self.calls.add("weight_gradient", option=int(not biases), passes=1, **operands)

    def hadamard(
        self, trace: Trace, jacobian: Array, direction: PackedWeights, total: Array
    ) -> None:
        responses = self.respond(trace.pattern, direction, trace.patches, None, ahead=jacobian)
        operands = {"pattern": trace.pattern, "jacobian": jacobian, "source": responses}
        self.calls.add("hadamard", option=total.shape[1], result=total, **operands)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, shares: Array) -> Deferred:
        operands = {"pattern": pattern, "jacobian": jacobian, "source": shares}
        shape = len(shares), 1, self._response_length
        return self.calls.make("hadamard_transpose", *shape, option=shares.shape[1], **operands)

    def explicit_jacobian(self, trace: Trace, cotangent: Array) -> Deferred:
        responses = self.scatter(trace.pattern, cotangent)
        images, rows = responses.shape[:2]
        jacobian = self.calls.device.result(images, rows, self.footprint.explicit_row // self._real)
        operands = {"inputs": trace.patches, "pattern": trace.pattern, "responses": responses}
        self.calls.add("explicit_jacobian", option=rows, passes=rows, gradient=jacobian, **operands)
        return jacobian

    def explicit_product(self, jacobian: Array, direction: PackedWeights, total: Array) -> None:
        operands = {"direction": direction.packed("explicit"), "jacobian": jacobian, "total": total}
        self.calls.add("explicit_product", option=total.shape[1], **operands)

    def explicit_transpose(self, jacobian: Array, shares: Array, total: PackedSum) -> None:
        operands = {"gradient": total.part(self.node), "jacobian": jacobian, "shares": shares}
        self.calls.add("explicit_transpose", option=shares.shape[1], **operands)
