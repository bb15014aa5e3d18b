"""The losses ξ(z; y), on outputs z and targets y that are both (images, outputs).

A class number stands for its one-hot row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array


def _one_hot(numbers: Array, outputs: int, dtype: np.dtype) -> Array:
    return (numbers[:, None] == np.arange(outputs, dtype=np.int32)).astype(dtype)


class Targets(NamedTuple):
    values: Array  # a class number an image, or (images, outputs)
    weights: Array = None  # of the images; None for all 1
    smoothing: float = 0.0  # the share of a class number's 1 that is spread over all outputs

    def take(self, rows: slice | np.ndarray) -> Targets:
        weights = None if self.weights is None else self.weights[rows]
        return Targets(self.values[rows], weights, self.smoothing)

    def as_rows(self, outputs: int, dtype: np.dtype) -> np.ndarray:
        if self.values.ndim == 2:
            return self.values
        return (
            _one_hot(self.values, outputs, dtype) * (1 - self.smoothing) + self.smoothing / outputs
        )


def softmax(outputs: Array) -> Array:
    weights = np.exp(outputs - outputs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def sigmoid(outputs: Array) -> Array:
    return np.exp(-np.logaddexp(0, -outputs))


class Loss(ABC):
    name: str

    @abstractmethod
    def values(self, outputs: Array, targets: Array) -> Array:
        """One for each image."""

    @abstractmethod
    def derivative(self, outputs: Array, targets: Array) -> Array:
        """∂ξ/∂z."""

    @abstractmethod
    def curvature(self, outputs: Array, tangent: Array) -> Array:
        """B·tangent for each image, where B = ∂²ξ/∂z²."""

    @abstractmethod
    def curvature_root(self, outputs: Array, noise: Array) -> Array:
        """L·noise for each image, where L Lᵀ = B."""


class Squared(Loss):
    """‖z - y‖², the paper's loss."""

    name = "squared"

    def values(self, outputs: Array, targets: Array) -> Array:
        return np.square(outputs - targets).sum(axis=1)

    def derivative(self, outputs: Array, targets: Array) -> Array:
        return 2 * (outputs - targets)

    def curvature(self, outputs: Array, tangent: Array) -> Array:
        return 2 * tangent

    def curvature_root(self, outputs: Array, noise: Array) -> Array:
        return 2**0.5 * noise


class CrossEntropy(Loss):
    """-yᵀ log softmax(z), where y sums to 1."""

    name = "cross_entropy"

    def values(self, outputs: Array, targets: Array) -> Array:
        shifted = outputs - outputs.max(axis=1, keepdims=True)
        return np.log(np.exp(shifted).sum(axis=1)) - (shifted * targets).sum(axis=1)

    def derivative(self, outputs: Array, targets: Array) -> Array:
        # The likeliest class's entry cancels as its share nears 1, but all of them sum to zero.
        likeliest = _one_hot(outputs.argmax(axis=1), outputs.shape[1], outputs.dtype)
        others = (softmax(outputs) - targets) * (1 - likeliest)
        return others - likeliest * others.sum(axis=1, keepdims=True)

    def curvature(self, outputs: Array, tangent: Array) -> Array:
        # B ignores a shift. Making the likeliest class's tangent zero avoids the same cancellation.
        tangent = tangent - np.take_along_axis(tangent, outputs.argmax(axis=1)[:, None], axis=1)
        shares = softmax(outputs)
        return shares * (tangent - (shares * tangent).sum(axis=1, keepdims=True))

    def curvature_root(self, outputs: Array, noise: Array) -> Array:
        shares = softmax(outputs)
        scaled = np.sqrt(shares) * noise
        return scaled - shares * scaled.sum(axis=1, keepdims=True)


class Logistic(Loss):
    """The cross-entropy of each output by itself, for several labels an image."""

    name = "logistic"

    def values(self, outputs: Array, targets: Array) -> Array:
        return (np.logaddexp(0, outputs) - targets * outputs).sum(axis=1)

    def derivative(self, outputs: Array, targets: Array) -> Array:
        return (1 - targets) * sigmoid(outputs) - targets * sigmoid(-outputs)

    def curvature(self, outputs: Array, tangent: Array) -> Array:
        return sigmoid(outputs) * sigmoid(-outputs) * tangent

    def curvature_root(self, outputs: Array, noise: Array) -> Array:
        return np.sqrt(sigmoid(outputs) * sigmoid(-outputs)) * noise


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), CrossEntropy(), Logistic())}
CHOICES = ("squared", "cross_entropy")  # for users; the last is logistic with several labels
