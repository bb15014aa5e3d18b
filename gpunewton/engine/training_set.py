"""What the objective and its curvatures share: the images of all ranks, the loss and its
penalty."""

from __future__ import annotations

import numpy as np

from ..backends.device import Device
from ..backends.own_loss import OwnLossEnds
from ..nn.losses import BuiltIn, Loss, Targets
from ..nn.network import Network
from ..support.arrays import Array, row_major
from ..support.spill import large_array
from .feed import Batch, Feed
from .inference import Inference, byte_limit
from .ranks import Ranks

_TARGETS_SHARE = 1 / 64  # of a memory limit, past which a copy of them is kept in a file


def _stored(values: np.ndarray, dtype: np.dtype, limit: float) -> np.ndarray:
    """As the losses take them."""
    if values.ndim == 1:
        return row_major(values, np.int32)
    if values.dtype == dtype:
        return row_major(values)
    rows = large_array(values.shape, dtype, limit * _TARGETS_SHARE)
    rows[:] = values
    return rows


class TrainingSet(Inference):
    """A weight of 2 counts as the image given twice. Weights are kept with a mean of 1."""

    images: Feed

    def __init__(
        self,
        net: Network,
        device: Device,
        memory_limit: int | str | None,
        ranks: Ranks,
        frozen_layers: int,
        loss: Loss,
        C: float,
        targets: Targets,
    ) -> None:
        self.ranks, self.loss, self.C = ranks, loss, C
        values, weights, _ = targets
        self.count, self.first = ranks.total(len(values)), ranks.before(len(values))
        if self.count == 0:
            raise ValueError("X holds no images")
        total = self.count if weights is None else ranks.total(float(weights.sum()))
        self.weight_decay = 1 / (C * total)
        self.targets = targets._replace(
            values=_stored(values, device.dtype, byte_limit(memory_limit)),
            weights=None
            if weights is None
            else row_major(weights * (self.count / total), device.dtype),
        )
        self.first_trained = net.parameters_before(frozen_layers)
        frozen = net.nodes_before(frozen_layers)
        super().__init__(net, device, memory_limit, frozen=frozen, ranks=ranks)
        if device.xp is not np and values.ndim == 2:
            self.memory.resident["targets"] = self.targets.values.nbytes
        self.algebra = device.algebra
        is_built_in = isinstance(loss, BuiltIn)
        self.ends = device.ends() if is_built_in else OwnLossEnds(device, net.nodes[-1])

    def own_rows(self, indices: np.ndarray) -> np.ndarray:
        """This rank's part of these images, by its own numbering."""
        return indices[self.owns(indices)] - self.first

    def owns(self, indices: np.ndarray) -> np.ndarray:
        return (indices >= self.first) & (indices < self.first + len(self.targets.values))

    def place(self, targets: Targets) -> Targets:
        with self.device.active():
            values, weights = (
                None if own is None else self.device.asarray(own, own.dtype) for own in targets[:2]
            )
        return Targets(values, weights, targets.smoothing)

    def batch_of(self, images: np.ndarray) -> Batch:
        rows = self.own_rows(images)
        own = self.images.select(rows)._replace(targets=self.place(self.targets.take(rows)))
        return Batch(own, len(images), 1.0)

    def regularised_mean(self, total: Array, images: int, vector: Array) -> Array:
        """total / images + the regulariser's share of `vector`, in place of `total`."""
        own = total[self.first_trained :]
        self.algebra.combine(1 / images, own, self.weight_decay, vector[self.first_trained :], own)
        return total
