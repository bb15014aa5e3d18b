"""The losses ξ(z; y), on outputs z and targets y that are both (images, outputs).

A class number stands for its one-hot row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, namespace, to_host


def _one_hot(numbers: Array, outputs: int, dtype: np.dtype) -> Array:
    return (numbers[:, None] == namespace(numbers).arange(outputs, dtype=np.int32)).astype(dtype)


class Targets(NamedTuple):
    values: Array  # a class number an image, or (images, outputs)
    weights: Array = None  # of the images; None for all 1
    smoothing: float = 0.0  # the share of a class number's 1 that is spread over all outputs

    def take(self, rows: slice | np.ndarray) -> Targets:
        weights = None if self.weights is None else self.weights[rows]
        return Targets(self.values[rows], weights, self.smoothing)

    def as_rows(self, outputs: int, dtype: np.dtype) -> np.ndarray:
        if self.values.ndim == 2:
            return self.values.astype(dtype) if self.values.dtype == np.uint8 else self.values
        return (
            _one_hot(self.values, outputs, dtype) * (1 - self.smoothing) + self.smoothing / outputs
        )


def softmax(outputs: Array) -> Array:
    weights = np.exp(outputs - outputs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def sigmoid(outputs: Array) -> Array:
    return np.exp(-np.logaddexp(0, -outputs))


class Loss(ABC):
    """A loss of your own, for `Objective`. It must be convex in the outputs.

    Every array is (images, outputs), of NumPy or on the GPU of CuPy, and must not be written to. A
    class number comes as its one-hot row.

    >>> import gpunewton as gn, numpy as np
    >>> class Poisson(gn.Loss):
    ...     def values(self, outputs, targets):
    ...         return (np.exp(outputs) - targets * outputs).sum(axis=1)
    ...     def derivative(self, outputs, targets):
    ...         return np.exp(outputs) - targets
    ...     def curvature(self, outputs, targets, tangent):
    ...         return np.exp(outputs) * tangent
    >>> net = gn.Network((1, 1, 1), [gn.Dense(1)])
    >>> f = gn.Objective(net, np.zeros((2, 1, 1)), [2, 4], Poisson(), C=np.inf, task="regress")
    >>> theta = gn.Newton(20, 1.0).minimize(f, np.zeros(2)).theta
    >>> round(float(np.exp(f.outputs(theta)[0, 0])), 2)
    3.0
    """

    @abstractmethod
    def values(self, outputs: Array, targets: Array) -> Array:
        """One for each image."""

    @abstractmethod
    def derivative(self, outputs: Array, targets: Array) -> Array:
        """Of each image's value, by its outputs."""

    @abstractmethod
    def curvature(self, outputs: Array, targets: Array, tangent: Array) -> Array:
        """B·tangent for each image, where B is the second derivative by its outputs."""

    def curvature_root(self, outputs: Array, targets: Array, noise: Array) -> Array:
        """L·noise for each image, where L·Lᵀ = B. Unless it is overridden, L is found from B."""
        xp = namespace(outputs)
        units = xp.eye(outputs.shape[1], dtype=outputs.dtype)
        columns = [
            self.curvature(outputs, targets, xp.zeros_like(outputs) + unit) for unit in units
        ]
        values, vectors = np.linalg.eigh(np.stack([to_host(each) for each in columns], axis=2))
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2)
        return (xp.asarray(root) * noise[:, None]).sum(axis=2)


class BuiltIn(Loss):
    """It has kernels by its name, and its curvature does not depend on the targets."""

    name: str


class Squared(BuiltIn):
    """‖z - y‖², the paper's loss."""

    name = "squared"

    def values(self, outputs: Array, targets: Array) -> Array:
        return np.square(outputs - targets).sum(axis=1)

    def derivative(self, outputs: Array, targets: Array) -> Array:
        return 2 * (outputs - targets)

    def curvature(self, outputs: Array, targets: Array, tangent: Array) -> Array:
        return 2 * tangent

    def curvature_root(self, outputs: Array, targets: Array, noise: Array) -> Array:
        return 2**0.5 * noise


class CrossEntropy(BuiltIn):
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

    def curvature(self, outputs: Array, targets: Array, tangent: Array) -> Array:
        # B ignores a shift. Making the likeliest class's tangent zero avoids the same cancellation.
        tangent = tangent - np.take_along_axis(tangent, outputs.argmax(axis=1)[:, None], axis=1)
        shares = softmax(outputs)
        return shares * (tangent - (shares * tangent).sum(axis=1, keepdims=True))

    def curvature_root(self, outputs: Array, targets: Array, noise: Array) -> Array:
        shares = softmax(outputs)
        scaled = np.sqrt(shares) * noise
        return scaled - shares * scaled.sum(axis=1, keepdims=True)


class Logistic(BuiltIn):
    """The cross-entropy of each output by itself, for several labels an image."""

    name = "logistic"

    def values(self, outputs: Array, targets: Array) -> Array:
        return (np.logaddexp(0, outputs) - targets * outputs).sum(axis=1)

    def derivative(self, outputs: Array, targets: Array) -> Array:
        return (1 - targets) * sigmoid(outputs) - targets * sigmoid(-outputs)

    def curvature(self, outputs: Array, targets: Array, tangent: Array) -> Array:
        return sigmoid(outputs) * sigmoid(-outputs) * tangent

    def curvature_root(self, outputs: Array, targets: Array, noise: Array) -> Array:
        return np.sqrt(sigmoid(outputs) * sigmoid(-outputs)) * noise


LOSSES: dict[str, BuiltIn] = {loss.name: loss for loss in (Squared(), CrossEntropy(), Logistic())}
CHOICES = ("squared", "cross_entropy")  # for users; the last is logistic with several labels
