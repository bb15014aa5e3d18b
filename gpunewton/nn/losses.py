"""The losses ξ(z; y), on outputs z of shape (images, classes) and class numbers y."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..support.arrays import Array


def _one_hot(labels: Array, outputs: Array) -> Array:
    classes = np.arange(outputs.shape[1], dtype=np.int32)
    return (labels[:, None] == classes).astype(outputs.dtype)


def softmax(outputs: Array) -> Array:
    weights = np.exp(outputs - outputs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


class Loss(ABC):
    name: str

    @abstractmethod
    def total(self, outputs: Array, labels: Array) -> Array:
        """The sum over the images, in float64."""

    @abstractmethod
    def derivative(self, outputs: Array, labels: Array) -> Array:
        """∂ξ/∂z."""

    @abstractmethod
    def curvature(self, outputs: Array, tangent: Array) -> Array:
        """B·tangent for each image, where B = ∂²ξ/∂z²."""

    @abstractmethod
    def curvature_root(self, outputs: Array, noise: Array) -> Array:
        """L·noise for each image, where L Lᵀ = B."""


class Squared(Loss):
    """‖z - one_hot(y)‖², the paper's loss."""

    name = "squared"

    def total(self, outputs: Array, labels: Array) -> Array:
        error = outputs.astype(np.float64) - _one_hot(labels, outputs)
        return (error * error).sum()

    def derivative(self, outputs: Array, labels: Array) -> Array:
        return 2 * (outputs - _one_hot(labels, outputs))

    def curvature(self, outputs: Array, tangent: Array) -> Array:
        return 2 * tangent

    def curvature_root(self, outputs: Array, noise: Array) -> Array:
        return 2**0.5 * noise


class CrossEntropy(Loss):
    """-log softmax(z)[y]."""

    name = "cross_entropy"

    def total(self, outputs: Array, labels: Array) -> Array:
        shifted = outputs.astype(np.float64) - outputs.max(axis=1, keepdims=True)
        own = (shifted * _one_hot(labels, outputs)).sum(axis=1)
        return (np.log(np.exp(shifted).sum(axis=1)) - own).sum()

    def derivative(self, outputs: Array, labels: Array) -> Array:
        # The other classes' shares, and not 1 less its own, which cancels as that nears 1.
        own = _one_hot(labels, outputs)
        others = softmax(outputs) * (1 - own)
        return others - own * others.sum(axis=1, keepdims=True)

    def curvature(self, outputs: Array, tangent: Array) -> Array:
        # B ignores a shift. Making the likeliest class's tangent zero avoids the same cancellation.
        likeliest = _one_hot(outputs.argmax(axis=1), outputs)
        tangent = tangent - (likeliest * tangent).sum(axis=1, keepdims=True)
        shares = softmax(outputs)
        return shares * (tangent - (shares * tangent).sum(axis=1, keepdims=True))

    def curvature_root(self, outputs: Array, noise: Array) -> Array:
        shares = softmax(outputs)
        scaled = np.sqrt(shares) * noise
        return scaled - shares * scaled.sum(axis=1, keepdims=True)


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), CrossEntropy())}
