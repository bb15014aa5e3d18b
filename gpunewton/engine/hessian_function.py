"""A batch's function, with the passes and the memory plan of its Hessian."""

from __future__ import annotations

from typing import Any

from ..backends.bends import PlainBend, with_inputs_of_activations
from ..backends.device import Device, Working
from ..backends.fused_operation import derivatives_of
from ..backends.operations import Operation
from ..nn.nodes import Weights
from .costs import Costs, ProductPlan
from .function import BatchFunction
from .hessian_passes import HessianPasses
from .memory import MemoryPlan
from .passes import Passes

_DUAL_COPIES = 4  # of a plain node's temporaries: values, changes and the two terms of a product
_FOLDING_VECTORS = 4  # the gradient, and on their way a point and two results


class _HessianCosts(Costs):
    """Its "gradient" is a pass of the Hessian's."""

    def __init__(self, passes: Passes, device: Device, second: HessianPasses, size: int) -> None:
        super().__init__(passes, device)
        self._bends = {passes.operations[index]: bend for index, bend in second.bends.items()}
        self._bend_bytes = self._real * sum(each.node.outputs for each in self._bends)
        # A direction is packed for the way back too.
        self._fixed = sum(each.held_bytes for each in derivatives_of(list(self._bends)))
        if passes.folding.bends:
            self._fixed += _FOLDING_VECTORS * size * self._real

    def _inputs(self, each: Operation) -> int:
        node = each.node
        return int(getattr(node, "all_inputs", node.inputs)) * self._real

    def _adding(self, each: Operation) -> int:
        """What a bend takes beside the node's own way back."""
        bend = self._bends[each]
        if isinstance(bend, PlainBend):
            return _DUAL_COPIES * bend.plain.node.temporaries * self._real
        return 3 * self._inputs(each) + 2 * each.footprint.patches + 2 * each.footprint.responses

    def _temporaries(self, work: str) -> int:
        own = super()._temporaries(work)
        if work != "gradient":
            return own
        tangents = sum(map(self._inputs, self._bends))
        return own + self._bend_bytes + tangents + max(map(self._adding, self._bends), default=0)

    def working(self, work: str) -> Working:
        own = super().working(work)
        return own._replace(fixed=own.fixed + self._fixed) if work == "gradient" else own

    def kept_bytes(self, layout: ProductPlan) -> int:
        return super().kept_bytes(layout) + (0 if layout.keep == "nothing" else self._bend_bytes)


class _HessianPlan(MemoryPlan):
    def _key(self, what: str) -> str:
        return super()._key(f"{what} of a Hessian")


def _try_plain_bends(f: BatchFunction, passes: HessianPasses) -> None:
    """A node of the user's may have no second derivative. Then every rank says so, and at once."""
    for bend in passes.bends.values():
        if isinstance(bend, PlainBend):
            node, zeros = bend.plain.node, f.algebra.zeros
            inputs = [zeros(node.group, *shape) for shape in node.in_shapes]
            parts = zeros(*node.weight_shape), zeros(node.out_channels)
            weights: Any = Weights(*parts) if node.weight_shape else None
            operands = weights, inputs, zeros(node.group, *node.out_shape), weights, inputs
            node.second_derivative(*operands)


def for_hessian(f: BatchFunction) -> tuple[BatchFunction, HessianPasses]:
    """A twin, whose passes take turns with those of `f`. All ranks must ask together."""
    net = with_inputs_of_activations(f.net)
    twin = f if net is f.net else f.twin(net)
    twin.penalty = f.penalty
    with f.device.active():
        passes = HessianPasses(twin.passes, f.device)
        _try_plain_bends(twin, passes)
    memory = _HessianPlan(twin.passes, f.device, f.memory.limit)
    memory.costs = _HessianCosts(twin.passes, f.device, passes, f.net.size)
    twin = twin.planned_by(memory)
    with f.ranks.together():
        memory.enforce("this network's Hessian, which needs")
    return twin, passes
