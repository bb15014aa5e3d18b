"""The arithmetic of folding, plainly written. kernels/*/folding.* do the same in one call.

Each channel of a node's output has filter weights W and a bias b, then perhaps a rescaling with a
gain, a shift, a mean and a variance. With inverse = 1/√(variance + epsilon), it runs with

    folded W = gain · inverse · W        folded b = gain · centre + shift

where centre = (b - mean) · inverse. At a given θ, a direction maps linearly to a folded one.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..nn.nodes import Node
from ..support.arrays import Array

ABSENT = -1
# A step of the folded weights is undone by dividing it by the gain, and its share along the filter
# goes to the gain. These keep both from growing without bound in a channel that is all but dead.
LEAST_GAIN = 0.01
LEAST_LENGTH = 0.1


class Map(IntEnum):
    """From θ's side to the folded weights'. `FoldKernels.back` applies its transpose."""

    VALUE = 0  # θ itself
    TANGENT = 1  # a direction, and back a gradient
    GRADIENT = 2  # and back a step, which is then all but a right inverse of TANGENT


class Fold(NamedTuple):
    """Where a node's parts start in θ, or ABSENT, and which of them train."""

    node: Node
    weight: int
    bias: int
    gain: int
    shift: int
    mean: int
    variance: int
    epsilon: float
    trains_weight: bool
    trains_bias: bool
    trains_gain: bool
    trains_shift: bool

    @property
    def starts(self) -> tuple[int, ...]:
        return self.weight, self.bias, self.gain, self.shift, self.mean, self.variance

    @property
    def training(self) -> tuple[bool, ...]:
        return self.trains_weight, self.trains_bias, self.trains_gain, self.trains_shift

    def channels(self, vector: Array, start: int) -> Array:
        return vector[start : start + self.node.out_channels]

    def filters(self, vector: Array) -> Array:
        node = self.node
        own = vector[self.weight : self.weight + node.out_channels * node.depth]
        return own.reshape(node.out_channels, node.depth)


def channel_tables(folds: Sequence[Fold]) -> tuple[np.ndarray, np.ndarray]:
    """A `Channel` of the kernels for each channel of each node, and its epsilon."""
    tables = []
    for fold in folds:
        node = fold.node
        own = np.arange(node.out_channels)
        steps = node.depth, 1, 1, 1, 1, 1
        starts = [
            ABSENT if start == ABSENT else start + step * own
            for start, step in zip(fold.starts, steps, strict=True)
        ]
        folded = node.offset + node.depth * own, node.offset + node.depth * len(own) + own
        tables.append(
            np.stack(np.broadcast_arrays(node.depth, *folded, *starts, *fold.training), 1)
        )
    counts = [fold.node.out_channels for fold in folds]
    epsilons = np.repeat([float(fold.epsilon) for fold in folds], counts)
    return np.concatenate(tables, dtype=np.int64), epsilons


class _Coefficients:
    """A node's coefficients at θ, one for each channel."""

    def __init__(self, fold: Fold, kind: Map, theta: Array) -> None:
        def part(start: int, otherwise: float) -> Array:
            if start == ABSENT:
                return np.full(fold.node.out_channels, otherwise, theta.dtype)
            return fold.channels(theta, start)

        self.gain = part(fold.gain, 1)
        self.shift = part(fold.shift, 0)
        inverse = (part(fold.variance, 1 - fold.epsilon) + fold.epsilon) ** -0.5
        self.centre = (part(fold.bias, 0) - part(fold.mean, 0)) * inverse
        weight = part(ABSENT, 1)[:, None] if fold.weight == ABSENT else fold.filters(theta)
        self.filters = inverse[:, None] * weight
        self.slope = self.gain * inverse
        self.bias_share = 1.0
        if kind is not Map.GRADIENT:
            return
        least_gain = 0 if fold.gain == ABSENT else LEAST_GAIN
        least_length = LEAST_LENGTH if fold.trains_weight else 0
        self.slope = self.gain / (inverse * (self.gain**2 + least_gain**2))
        self.bias_share = 0.5 if fold.trains_bias and fold.trains_shift else 1.0
        self.squared_length = np.square(self.filters).sum(axis=1) + least_length**2

    def along(self, rows: Array) -> Array:
        return (rows * self.filters).sum(axis=1)


class FoldKernels:
    """Vectors come as the rows of matrices."""

    def __init__(self, folds: Sequence[Fold]) -> None:
        self._folds = folds

    def forth(self, kind: Map, theta: Array, vectors: Array, folded: Array) -> None:
        """Writes all of `folded`. Entries that do not train count as zeros, but for VALUE."""
        for fold in self._folds:
            own = _Coefficients(fold, kind, theta)
            for vector, result in zip(vectors, folded, strict=True):
                weight, bias = fold.node.split(result)
                if kind is Map.VALUE:
                    weight[:] = own.gain[:, None] * own.filters
                    bias[:] = own.gain * own.centre + own.shift
                    continue
                weight[:] = own.slope[:, None] * fold.filters(vector) if fold.trains_weight else 0
                bias[:] = own.slope * fold.channels(vector, fold.bias) if fold.trains_bias else 0
                if fold.trains_shift:
                    bias += fold.channels(vector, fold.shift)
                bias *= own.bias_share
                if not fold.trains_gain:
                    continue
                gain = fold.channels(vector, fold.gain)
                if kind is Map.GRADIENT:
                    gain = (gain - own.along(weight) - own.centre * bias) / own.squared_length
                else:
                    bias += own.centre * gain
                weight += gain[:, None] * own.filters

    def back(self, kind: Map, theta: Array, folded: Array, vectors: Array) -> None:
        """Writes the entries that train."""
        for fold in (each for each in self._folds if any(each.training)):
            own = _Coefficients(fold, kind, theta)
            for source, vector in zip(folded, vectors, strict=True):
                weight, bias = fold.node.split(source)
                if fold.trains_gain and kind is Map.GRADIENT:
                    gain = own.along(weight) / own.squared_length
                    weight = weight - gain[:, None] * own.filters
                    bias = bias - own.centre * gain
                    fold.channels(vector, fold.gain)[:] = gain
                elif fold.trains_gain:
                    fold.channels(vector, fold.gain)[:] = own.along(weight) + own.centre * bias
                if fold.trains_weight:
                    fold.filters(vector)[:] = own.slope[:, None] * weight
                if fold.trains_bias:
                    fold.channels(vector, fold.bias)[:] = own.bias_share * own.slope * bias
                if fold.trains_shift:
                    fold.channels(vector, fold.shift)[:] = own.bias_share * bias
