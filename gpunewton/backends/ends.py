"""The two ends of a network: pixels to its input, and its outputs to the loss. This is the plain
form."""

from __future__ import annotations

import numpy as np

from ..data.augmentation import apply_jitter
from ..data.preprocessing import Preprocessing
from ..nn.losses import Loss, Targets
from ..nn.nodes import Shape
from ..support.arrays import Array

Rows = slice | Array  # of a set of images


def _weighted(rows: Array, weights: Array) -> Array:
    return rows if weights is None else rows * weights[:, None]


class Ends:
    """All but `add_loss` may be called inside `Device.run`."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    def load(self, pixels: Array, rows: Rows, preprocessing: Preprocessing) -> Array:
        chunk = pixels[rows]
        return preprocessing.apply(chunk.reshape(len(chunk), -1), self.dtype)

    def augment(self, inputs: Array, shape: Shape, jitter: Array) -> Array:
        return apply_jitter(inputs, shape, jitter)

    def add_loss(
        self, tally: Array, loss: Loss, outputs: Array, targets: Targets, scale: float
    ) -> None:
        wide = np.dtype(np.float64)
        values = loss.values(outputs.astype(wide), targets.as_rows(outputs.shape[1], wide))
        tally[:1] += scale * (values if targets.weights is None else values * targets.weights).sum()

    def loss_derivative(self, loss: Loss, outputs: Array, targets: Targets) -> Array:
        rows = targets.as_rows(outputs.shape[1], self.dtype)
        return _weighted(loss.derivative(outputs, rows), targets.weights)

    def loss_curvature(self, loss: Loss, outputs: Array, targets: Targets, tangent: Array) -> Array:
        rows = targets.as_rows(outputs.shape[1], self.dtype)
        return _weighted(loss.curvature(outputs, rows, tangent), targets.weights)

    def loss_root(self, loss: Loss, outputs: Array, targets: Targets, noise: Array) -> Array:
        """It leaves the images' weights out."""
        return loss.curvature_root(outputs, targets.as_rows(outputs.shape[1], self.dtype), noise)
