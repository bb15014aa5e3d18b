"""What a pass takes for one image, in bytes and in multiply-adds, after the paper's section 5.

A pass is named by its work: "outputs", "gradient", "factors" or "jacobian"; or "parts" where each
image's patches and responses are written out, and "variances" where they are also multiplied.
"""

from __future__ import annotations

from typing import NamedTuple

from ..backends.device import Device, Working
from ..backends.fused_operation import FusedOperation
from ..backends.operations import Operation
from ..backends.plain_operation import PlainOperation
from ..nn.nodes import Node, PlainNode
from ..support.threads import lazy
from .passes import Passes

BY_PARTS = ("parts", "variances")
_TYPICAL_CG_STEPS = 50  # that share the cost of building the Jacobian
_BOOKKEEPING = 2**18  # bytes of Python's own objects
_LOSS_ROWS = 8  # like the outputs, that a loss and its derivatives hold


def written_values(node: Node) -> int:
    """Of one image's patches and responses, or of its gradient where the node has no factors."""
    if node.has_factors:
        return node.positions * (node.depth + node.out_channels + 2)
    return node.parameter_count


class ProductPlan(NamedTuple):
    """How products are made, and what of the forward pass stays in memory between them."""

    jacobian: str  # "stored" or "free"
    keep: str  # "patches", "inputs" or "nothing"
    chunk: int = 0

    @property
    def work(self) -> str:
        """The pass that takes the most memory."""
        return "jacobian" if self.jacobian == "stored" else "gradient"


def _choices(operation: Operation) -> int:
    """The bytes of a fused node's pooling choices."""
    return 2 * operation.node.outputs if isinstance(operation, FusedOperation) else 0


class Costs:
    def __init__(self, passes: Passes, device: Device) -> None:
        self._passes = passes
        self._device = device
        self._real = device.dtype.itemsize
        self._classes = passes.operations[-1].node.outputs
        # Where branches meet, sums are made beside their terms.
        has_forks = any(len(each.node.reads) > 1 for each in passes.operations)
        self._output_copies, self._input_copies = (2, 3) if has_forks else (1, 1)

    @lazy
    def _bypassing(self) -> int:
        """The most values that wait for a later node, beyond one branch's."""
        last_reader = self._passes.last_reader
        waiting: dict[int, int] = {}
        most = 0
        for node in (each.node for each in self._passes.operations):
            waiting = {k: size for k, size in waiting.items() if last_reader[k] > node.index}
            most = max(most, sum(sorted(waiting.values())[:-1]))
            if node.index in last_reader:
                waiting[node.index] = node.outputs
        return most

    def _forward(self, each: Operation) -> int:
        values = (each.node.inputs + each.node.outputs) * self._output_copies + self._bypassing
        return values * self._real + each.footprint.patches + 2 * each.footprint.responses

    def _backward(self, each: Operation, rows: int) -> int:
        is_first = each is self._passes.trained[0]
        # With explicit patches, the first node's rows are spread one at a time, if at all. So are
        # those of a plain node.
        is_by_row = isinstance(each, PlainOperation) or (is_first and each.footprint.patches)
        size = (2 if is_by_row else max(2, rows)) * each.footprint.responses
        values = each.node.outputs * self._output_copies + self._bypassing
        if not is_first:
            size += each.footprint.patches
            values += each.node.inputs * self._input_copies
        return size + rows * values * self._real

    def _temporaries(self, work: str) -> int:
        passes = self._passes
        forward = max(map(self._forward, passes.operations))
        if work == "outputs":
            return forward
        tape = sum(
            each.footprint.inputs + each.footprint.patches + each.footprint.pattern + _choices(each)
            for each in passes.trained
        )
        # A node that keeps no input and saves nothing as large, such as a pool, still holds it.
        unkept = (each.node.inputs for each in passes.trained if not each.footprint.inputs)
        held = max(unkept, default=0)
        if work == "parts":
            held += max(
                (each.gradient_values for each in passes.curvature_kernels.values()), default=0
            )
        rows = self._classes if work == "jacobian" else 1
        busiest = max(self._backward(each, rows) for each in passes.trained)
        if len(passes.trained) < len(passes.operations):
            busiest = max(busiest, forward)
        return tape + held * self._real + busiest

    def parts_bytes(self, work: str) -> int:
        """The parts that are written out, and a copy of one."""
        left_out = self._passes.curvature_kernels if work == "parts" else {}
        nodes = [each.node for each in self._passes.weighted if each.node not in left_out]
        parts = list(map(written_values, nodes))
        return (sum(parts) + max(parts, default=0)) * self._real

    def working(self, work: str) -> Working:
        passes = self._passes
        temporaries = self._temporaries(work)
        fixed, per_image, per_thread = self._device.working_memory(passes.operations, temporaries)
        rows = 2 * self._classes if work == "jacobian" else _LOSS_ROWS
        per_image += rows * self._classes * self._real
        if work in BY_PARTS:
            tape = self.kept_bytes(ProductPlan("free", "patches")) + sum(
                map(_choices, passes.trained)
            )
            parts = tape + self.parts_bytes(work)
            largest = max(each.node.parameter_count for each in passes.weighted)
            per_image += parts if work == "parts" else 2 * (parts + largest * self._real)
        return Working(fixed + _BOOKKEEPING, per_image, per_thread)

    @property
    def jacobian_bytes(self) -> int:
        return self._classes * sum(
            each.footprint.explicit_row if each.stores_explicitly else each.footprint.pooled_row
            for each in self._passes.storing
        )

    def kept_bytes(self, layout: ProductPlan) -> int:
        """Between products."""
        if layout.keep == "nothing":
            return 0
        is_stored = layout.jacobian == "stored"
        explicit = {each for each in self._passes.storing if each.stores_explicitly}
        total = self._classes * self._real + (self.jacobian_bytes if is_stored else 0)
        for each in self._passes.trained:
            if is_stored and (each in explicit or not each.node.parameter_count):
                continue
            own = each.footprint
            total += own.inputs + (own.pattern or _choices(each))
            if layout.keep == "patches":
                total += own.patches
            if own.pattern and each.node.is_sum and not is_stored:
                total += _choices(each)
        return total

    def multiply_adds(self, work: str) -> int:
        """Counting each convolution as dense."""
        passes = self._passes
        first = len(passes.operations) - len(passes.trained)
        forward = sum(each.node.multiply_adds for each in passes.operations)
        trained = sum(each.node.multiply_adds for each in passes.weighted)
        later = (each.node for each in passes.trained if each.node.reads[0] >= first)
        backward = sum(node.multiply_adds for node in later)
        explicit = sum(each.node.multiply_adds for each in passes.storing if each.stores_explicitly)
        row = sum(
            each.node.parameter_count if each.stores_explicitly else each.node.outputs
            for each in passes.storing
        )
        return {
            "value": forward,
            "gradient": forward + trained + backward,
            "jacobian": forward + self._classes * (backward + explicit),
            "stored": 2 * (trained - explicit + self._classes * row),
            "free": 2 * (trained + backward),
        }[work]

    def storing_pays(self) -> bool:
        """Activations, norms and the like cost what they read and write, and not what they add."""
        nodes = (each.node for each in self._passes.trained if isinstance(each.node, PlainNode))
        values = sum(2 * node.inputs + node.outputs for node in nodes)
        per_byte = self._device.multiply_adds_per_byte
        each_pass = values * self._real * per_byte
        building = self.multiply_adds("jacobian") + self._classes * each_pass
        stored = self.multiply_adds("stored") + self.jacobian_bytes * per_byte
        return stored + building / _TYPICAL_CG_STEPS < self.multiply_adds("free") + 2 * each_pass
