"""Batch normalisation (Ioffe and Szegedy 2015), as a node for training and one for all else."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace

from ...support import checks
from ...support.arrays import Array, namespace
from ...support.duals import linearly
from ..lowering import Graph, WeightedLayer
from ..names import Names
from ..nodes import PlainNode, Weights
from .norms import Channelwise

LEAST_GROUP = 16  # images in a row that share their statistics
_MOST_GROUP = 64
_FEWEST_GROUPS = 4  # of a batch, which chunks and ranks can share out


def group_for(batch: int) -> int:
    """Large batches are those of large sets, which a small group's noise only holds back."""
    wanted = max(LEAST_GROUP, min(batch // _FEWEST_GROUPS, _MOST_GROUP))
    return 1 << wanted.bit_length() - 1


@dataclass(frozen=True, kw_only=True)
class GroupedNorm(PlainNode):
    """weight·x̂ + bias, where each channel of x̂ has mean 0 and variance 1 over a group of images."""

    epsilon: float
    group_size: int

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return (self.out_channels,)

    @property
    def group(self) -> int:
        return self.group_size

    def _mean(self, images: Array) -> Array:
        return linearly(self._mean_of_array, images)

    def _mean_of_array(self, images: Array) -> Array:
        """Of each image's group, as (images, 1, 1, channels). The last group may be short."""
        xp = namespace(images)
        of_images = images.sum(axis=(1, 2), keepdims=True) / self.positions
        means = xp.empty_like(of_images)
        whole = len(images) - len(images) % self.group
        shape = whole // self.group, self.group, self.out_channels
        sums = of_images[:whole].reshape(shape).sum(axis=1, keepdims=True)
        means[:whole].reshape(shape)[...] = sums / self.group
        if rest := len(images) - whole:
            means[whole:] = of_images[whole:].sum(axis=0) / rest
        return means

    def _standardised(self, images: Array) -> tuple[Array, Array]:
        """x̂, and one over the spread."""
        centred = images - self._mean(images)
        gain = (self._mean(centred * centred) + self.epsilon) ** -0.5
        return centred * gain, gain

    def _linearised(self, images: Array, change: Array) -> Array:
        """How x̂ moves with x. This map is its own transpose."""
        normalised, gain = self._standardised(images)
        return gain * (change - self._mean(change) - normalised * self._mean(change * normalised))

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return weights.weight * self._standardised(inputs[0])[0] + weights.bias

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        result = self.forward(direction, inputs)
        return result + weights.weight * self._linearised(inputs[0], moved[0]) if moved else result

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [self._linearised(inputs[0], weights.weight * cotangent)]

    def image_gradients(self, inputs: Sequence[Array], cotangent: Array) -> Weights:
        weight = (cotangent * self._standardised(inputs[0])[0]).sum(axis=(1, 2))
        return Weights(weight, cotangent.sum(axis=(1, 2)))


@dataclass(frozen=True, kw_only=True)
class FixedNorm(Channelwise):
    """A rescaling by the mean and the variance that θ holds."""

    def _own_names(self) -> Names:
        channels = (self.out_channels,)
        return replace(
            super()._own_names(),
            mean=self._own("mean", channels, trains=False),
            variance=self._own("variance", channels, trains=False),
            epsilon=self.epsilon,
        )

    def in_training(self, batch: int) -> GroupedNorm:
        place = {each.name: getattr(self, each.name) for each in fields(PlainNode)}
        place["names"] = Names(self.named.weight, self.named.bias)
        return GroupedNorm(**place, epsilon=self.named.epsilon, group_size=group_for(batch))


@dataclass(frozen=True)
class BatchNorm(WeightedLayer):
    """Normalises each channel over the images, then applies a weight and a bias to it.

    Solvers on batches train it with the statistics of each 16 to 64 images in a row, by the size of
    the batch. All else uses fixed statistics, which θ holds, and which are measured after each
    epoch. `epsilon` is added to the variance. Give the `Conv` or `Dense` before it `relu=False`.
    """

    _: KW_ONLY
    epsilon: float = 1e-5

    def __post_init__(self) -> None:
        self._set("epsilon", checks.number("BatchNorm epsilon", self.epsilon, "[1e-30, 1e30]"))

    def lower(self, graph: Graph, source: int) -> int:
        names = self.names and replace(self.names, epsilon=self.epsilon)
        if names and not (names.mean and names.variance):
            raise ValueError("names no mean or no variance")
        return graph.add(FixedNorm, "norm", source, epsilon=self.epsilon, names=names)
