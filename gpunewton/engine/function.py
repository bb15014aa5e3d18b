"""A function of θ and a batch: the mean loss and the penalty. It knows no data set."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from ..backends.device import Device
from ..backends.operations import GradientSum
from ..backends.own_loss import OwnLossEnds
from ..nn.layers.batch_norm import group_for
from ..nn.losses import BuiltIn, Loss
from ..nn.network import Network
from ..support import progress
from ..support.arrays import Array, spans
from .feed import Batch
from .inference import Inference, Visit
from .penalty import Penalty
from .ranks import Ranks

T = TypeVar("T")


class BatchFunction(Inference):
    """Only `value` and `read_value` wait for the device. Each rank gives its part of a batch."""

    def __init__(
        self,
        net: Network,
        device: Device,
        memory_limit: int | str | None,
        ranks: Ranks,
        frozen_layers: int,
        loss: Loss,
    ) -> None:
        frozen = net.nodes_before(frozen_layers)
        super().__init__(net, device, memory_limit, frozen=frozen, ranks=ranks)
        self.ranks = ranks
        self.loss = loss
        self._frozen_layers = frozen_layers
        self._memory_limit = memory_limit
        self._in_training: BatchFunction | None = None
        self.batch_norms = net.batch_norms(frozen_layers)
        self.algebra = device.algebra
        self.first_trained = net.parameters_before(frozen_layers)
        self.penalty = Penalty(self.algebra, slice(self.first_trained, None), 0.0)
        is_built_in = isinstance(loss, BuiltIn)
        self.ends = device.ends() if is_built_in else OwnLossEnds(device, net.nodes[-1])

    def twin(self, net: Network, frozen_layers: int = 0) -> BatchFunction:
        """Of other nodes over the same θ, or with more of them frozen. Its passes take turns with
        these."""
        rest = self._memory_limit, self.ranks, max(frozen_layers, self._frozen_layers), self.loss
        twin = BatchFunction(net, self.device, *rest)
        twin.memory.share(self.memory)
        return twin

    def in_training(self, batch: int | None = None) -> BatchFunction:
        """With the statistics of the images at hand, in batches of that size, or else as last asked
        for. All ranks must ask together."""
        if not self.batch_norms:
            return self
        if not self._in_training or (batch and group_for(batch) != self._in_training.net.group):
            self._in_training = self.twin(self.net.in_training(self._frozen_layers, batch or 1))
        twin = self._in_training
        twin.penalty = self.penalty
        twin.memory.share(self.memory)
        twin.replan()
        return twin

    def repeated(self, step: Callable[..., T]) -> Callable[..., T]:
        room = self.memory.room_for_graph() if self.ranks.size == 1 else 0
        return self.device.repeated(step, room)

    def new_value(self) -> Array:
        """Two tallies for `gradient` to add to: this rank's part of the loss, and the penalty."""
        return self.algebra.tallies(2)

    def read_value(self, tallies: Array) -> float:
        loss, penalty = self.algebra.read(tallies)
        return float(self.ranks.total(loss) + penalty)

    def _adding_loss(self, value: Array, batch: Batch) -> Visit:
        """A sweep starts again if memory runs out, and must not count a loss twice."""
        counted = 0

        def add(span: slice, outputs: Array) -> None:
            nonlocal counted
            if span.stop > counted:
                new = outputs[counted - span.start :], batch.targets.take(slice(counted, span.stop))
                self.ends.add_loss(value[0], self.loss, *new, batch.share / batch.images)
                counted = span.stop

        return add

    def value(self, theta: Array, batch: Batch) -> float:
        """The batch's share of it. It takes the gradient's chunks, for the same bits."""
        with self.device.phase("value"):
            theta = self.vector("theta", theta)
            value = self.new_value()
            self._visit(self.weights(theta), batch.own, self._adding_loss(value, batch), "gradient")
            self.penalty.add_value(value[1], theta, batch.share)
            return self.read_value(value)

    def gradient(self, value: Array, theta: Array, batch: Batch) -> Array:
        """The batch's share of the value is added to `value`."""
        passes = self.passes
        targets = batch.targets
        add_loss = self._adding_loss(value, batch)
        with self.device.phase("gradient"):
            theta = self.vector("theta", theta)
            weights = passes.weights(theta)

            def chunk_pass(span: slice, total: GradientSum) -> Array:
                outputs, tape = passes.record(weights, batch.own.load(span))
                derivative = self.ends.loss_derivative(self.loss, outputs, targets.take(span))
                passes.backward(weights, tape, derivative, total)
                return outputs

            def sweep(chunk: int) -> Array:
                total = passes.new_sum()
                for span in progress.through(spans(batch.own.count, chunk)):
                    add_loss(span, self.device.run(chunk_pass, span, total))
                return passes.finish_sum(theta, total)

            total = self.ranks.sum(self.in_chunks("gradient", batch.own.count, sweep))
            self.penalty.add_value(value[1], theta, batch.share)
            return self.penalty.mean_gradient(total, batch.images, theta)

    def curvature_along(self, theta: Array, direction: Array, batch: Batch) -> Array:
        """This rank's part of directionᵀ·G·direction, without the penalty, as the only row of some
        tallies. It takes one Jv."""
        passes = self.passes
        with self.device.phase("product"):
            point = passes.weights(theta)
            step = passes.direction(theta, direction)

            def chunk_pass(span: slice) -> tuple[Array, Array]:
                outputs, tape = passes.record(point, batch.own.load(span))
                moved = passes.tangent(point, tape, step)
                targets = batch.targets.take(span)
                return moved, self.ends.loss_curvature(self.loss, outputs, targets, moved)

            def sweep(chunk: int) -> Array:
                total = self.algebra.tallies(1)
                for span in spans(batch.own.count, chunk):
                    moved, curved = self.device.run(chunk_pass, span)
                    pair = moved.reshape(-1), curved.reshape(-1)
                    self.algebra.add_dot(total[0], *pair, 1 / batch.images)
                return total

            return self.in_chunks("gradient", batch.own.count, sweep)
