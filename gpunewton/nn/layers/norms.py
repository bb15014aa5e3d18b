"""A weight and a bias for each channel, after a normalisation or without one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...support import checks
from ...support.arrays import Array
from ..lowering import Graph, WeightedLayer
from ..nodes import PlainNode, Weights


@dataclass(frozen=True, kw_only=True)
class Channelwise(PlainNode):
    """weight·x̂ + bias, where x̂ has mean 0 and variance 1 over each group of channels: at each
    pixel, or over all of an image's. With no groups, x̂ is x."""

    groups: int = 0
    per_pixel: bool = True
    epsilon: float = 0.0

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return (self.out_channels,)

    @property
    def is_rescaling(self) -> bool:
        return not self.groups

    @property
    def is_bilinear(self) -> bool:
        return self.is_rescaling

    @property
    def details(self) -> list[str]:
        return [] if self.per_pixel else [f"{self.groups} groups"]

    def _grouped(self, images: Array) -> Array:
        """(sets of pixels, pixels of a set, groups, channels of a group)"""
        pixels = 1 if self.per_pixel else self.positions
        return images.reshape(-1, pixels, self.groups, self.out_channels // self.groups)

    @staticmethod
    def _mean(grouped: Array) -> Array:
        return grouped.sum(axis=(1, 3), keepdims=True) / (grouped.shape[1] * grouped.shape[3])

    def _standardised(self, images: Array) -> tuple[Array, Array]:
        """x̂, and one over the spread, both grouped."""
        centred = self._grouped(images)
        centred = centred - self._mean(centred)
        gain = (self._mean(centred * centred) + self.epsilon) ** -0.5
        return centred * gain, gain

    def _normalised(self, images: Array) -> Array:
        return self._standardised(images)[0].reshape(images.shape) if self.groups else images

    def _linearised(self, images: Array, change: Array) -> Array:
        """How x̂ moves with x. This map is its own transpose."""
        if not self.groups:
            return change
        normalised, gain = self._standardised(images)
        change = self._grouped(change)
        along = normalised * self._mean(change * normalised)
        return (gain * (change - self._mean(change) - along)).reshape(images.shape)

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return weights.weight * self._normalised(inputs[0]) + weights.bias

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        result = self.forward(direction, inputs)
        return result + weights.weight * self._linearised(inputs[0], moved[0]) if moved else result

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return [self._linearised(inputs[0], weights.weight * cotangent)]

    def image_gradients(self, inputs: Sequence[Array], cotangent: Array) -> Weights:
        weight = (cotangent * self._normalised(inputs[0])).sum(axis=(1, 2))
        return Weights(weight, cotangent.sum(axis=(1, 2)))


@dataclass(frozen=True)
class Scale(WeightedLayer):
    """A weight and a bias for each channel. A module's batch normalisation in `eval()` is this."""

    def lower(self, graph: Graph, source: int) -> int:
        return graph.add(Channelwise, "scale", source, names=self.names)


@dataclass(frozen=True)
class LayerNorm(WeightedLayer):
    """Normalises each pixel over its channels, then applies a weight and a bias to each channel.

    `epsilon` is added to the variance.
    """

    _: KW_ONLY
    epsilon: float = 1e-5

    def __post_init__(self) -> None:
        self._set("epsilon", checks.number("LayerNorm epsilon", self.epsilon, "[1e-30, 1e30]"))

    def lower(self, graph: Graph, source: int) -> int:
        fields = {"groups": 1, "epsilon": self.epsilon, "names": self.names}
        return graph.add(Channelwise, "norm", source, **fields)


@dataclass(frozen=True)
class GroupNorm(WeightedLayer):
    """Normalises each of so many `groups` of channels over the whole image, then applies a weight
    and a bias to each channel.

    `epsilon` is added to the variance.
    """

    groups: int
    _: KW_ONLY
    epsilon: float = 1e-5

    def __post_init__(self) -> None:
        self._set("groups", checks.integer("GroupNorm groups", self.groups, 1))
        self._set("epsilon", checks.number("GroupNorm epsilon", self.epsilon, "[1e-30, 1e30]"))

    def lower(self, graph: Graph, source: int) -> int:
        if (channels := graph.shape(source)[2]) % self.groups:
            raise ValueError(f"cannot share its {channels} channels among {self.groups} groups")
        fields = {"groups": self.groups, "epsilon": self.epsilon, "names": self.names}
        return graph.add(Channelwise, "norm", source, per_pixel=False, **fields)
