"""A Hessian's passes: one at θ, and one for each product. Call them through `Device.run`."""

from __future__ import annotations

from collections.abc import Callable

from ..backends.bends import Motion, bend_of
from ..backends.device import Device
from ..backends.operations import Cotangents, GradientSum, Operation, Trace
from ..nn.nodes import IMAGES, Node
from ..support.arrays import Array
from .passes import AllWeights, Passes, Tape


class HessianPasses:
    def __init__(self, passes: Passes, device: Device) -> None:
        self._passes = passes
        bending = (each for each in passes.trained if self._bends(each.node))
        self.bends = {each.node.index: bend_of(each, device) for each in bending}

    def _bends(self, node: Node) -> bool:
        passes = self._passes
        if node.is_bilinear:
            return node.index in passes.training and node.reads[0] in passes.varies
        return node.index in passes.varies and not node.is_straight

    def record(
        self,
        weights: AllWeights,
        x: Array,
        derivative_of: Callable[[Array], Array],
        total: GradientSum,
    ) -> tuple[Array, list[Trace]]:
        """The outputs, and a tape with each node's bend. The loss's gradient is added to `total`,
        unless that is None."""
        passes = self._passes
        reading = [index for index, bend in self.bends.items() if bend.reads_inputs]
        values = {source: x for index in reading for source in passes.operations[index].node.reads}
        outputs, tape = passes.record(weights, x, wanted=values)
        values[IMAGES] = x

        def keep(each: Operation, cotangent: Array, *_: object) -> None:
            index = each.node.index
            if bend := self.bends.get(index):
                inputs = [values[source] for source in each.node.reads if bend.reads_inputs]
                tape[index] = tape[index]._replace(bend=bend.keep(inputs, cotangent))
            if not each.node.is_sum:
                tape[index] = tape[index]._replace(choice=None)

        passes.backward(weights, tape, derivative_of(outputs), total, keep)
        return outputs, tape

    def product(
        self,
        weights: AllWeights,
        tape: Tape,
        direction: AllWeights,
        curvature_of: Callable[[Array], Array],
        total: GradientSum,
    ) -> None:
        """Adds the product in the folded weights to `total`."""
        moved: dict[int, list[Array]] = {index: [] for index in self.bends}
        tangent = self._passes.tangent(weights, tape, direction, moved)

        def add(each: Operation, _: Array, waiting: Cotangents, own_total: GradientSum) -> None:
            index = each.node.index
            if bend := self.bends.get(index):
                motion = Motion(weights[index], tape[index], direction[index], moved.pop(index))
                bend.add(motion, waiting, own_total)

        self._passes.backward(weights, tape, curvature_of(tangent), total, add)
