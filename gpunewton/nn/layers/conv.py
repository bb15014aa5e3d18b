"""Convolutions: grouped, dilated and rectangular ones too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...support import checks
from ...support.arrays import Array, matmul, namespace
from ..lowering import Graph, WeightedLayer
from ..nodes import BilinearNode, Shape, Weights
from ..windows import Size, Windows, checked_size, pair
from .activation import relu_if
from .pools import MAX_POOL, MaxPool


@dataclass(frozen=True, kw_only=True)
class Convolution(BilinearNode):
    """A matrix product for each group, of its patches and its filters."""

    windows: Windows
    filters: int
    groups: int
    # K-FAC draws its positions window by window in a node that pools. So for its results, a MaxPool
    # of our own stays apart from the Conv before it.
    takes_pool: bool
    identity: bool = False  # at the start

    @property
    def out_shape(self) -> Shape:
        return self.windows.out_shape(self.filters)

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.filters, *self.windows.size, self.in_shapes[0][2] // self.groups

    @property
    def has_factors(self) -> bool:
        return self.groups == 1

    @property
    def is_depthwise(self) -> bool:
        return 1 < self.groups == self.filters == self.in_shapes[0][2]

    @property
    def details(self) -> list[str]:
        details = self.windows.details
        return details if self.groups == 1 else [*details, f"{self.groups} groups"]

    @property
    def temporaries(self) -> int:
        height, width = self.windows.padded_sides
        padded = height * width * self.in_shapes[0][2]
        return 2 * padded + self.groups * self.positions * self.depth + 4 * self.outputs

    def _by_group(self, pixels: Array) -> Array:
        """A view as (groups, images, height, width, a group's channels)."""
        return pixels.reshape(*pixels.shape[:3], self.groups, -1).transpose(3, 0, 1, 2, 4)

    def _patches(self, images: Array) -> Array:
        """(groups, images·positions, depth)"""
        _, height, width, channels = self.weight_shape
        shape = self.groups, len(images), *self.windows.counts, height * width, channels
        patches = namespace(images).empty(shape, images.dtype)
        for place, tap in enumerate(self.windows.taps(self.windows.padded(images))):
            patches[..., place, :] = self._by_group(tap)
        return patches.reshape(self.groups, -1, self.depth)

    def _responses(self, cotangent: Array) -> Array:
        """(groups, images·positions, a group's filters)"""
        return self._by_group(cotangent).reshape(self.groups, -1, self.filters // self.groups)

    def _filters(self, weight: Array) -> Array:
        return weight.reshape(self.groups, -1, self.depth)

    def _convolved(self, weight: Array, images: Array) -> Array:
        responses = matmul(self._patches(images), self._filters(weight).transpose(0, 2, 1))
        return responses.transpose(1, 0, 2).reshape(len(images), *self.out_shape)

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        return self._convolved(weights.weight, inputs[0]) + weights.bias

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        result = self.forward(direction, inputs)
        return result + self._convolved(weights.weight, moved[0]) if moved else result

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        patches = matmul(self._responses(cotangent), self._filters(weights.weight))
        shape = self.groups, len(cotangent), *self.windows.counts, -1, self.weight_shape[3]
        by_place = patches.reshape(shape).transpose(4, 1, 2, 3, 0, 5)
        padded = self.windows.blank(cotangent, self.in_shapes[0][2])
        for tap, values in zip(self.windows.taps(padded), by_place, strict=True):
            tap += values.reshape(tap.shape)
        return [self.windows.inner(padded)]

    def image_gradients(self, inputs: Sequence[Array], cotangent: Array) -> Weights:
        images = len(cotangent)
        patches = self._patches(inputs[0]).reshape(self.groups * images, self.positions, -1)
        responses = self._responses(cotangent).reshape(self.groups * images, self.positions, -1)
        weight = matmul(responses.transpose(0, 2, 1), patches).reshape(self.groups, images, -1)
        weight = weight.transpose(1, 0, 2).reshape(images, *self.weight_shape)
        return Weights(weight, cotangent.sum(axis=(1, 2)))

    def gradient(self, inputs: Sequence[Array], cotangent: Array) -> Weights:
        weight = matmul(self._responses(cotangent).transpose(0, 2, 1), self._patches(inputs[0]))
        return Weights(weight.reshape(self.weight_shape), cotangent.sum(axis=(0, 1, 2)))

    def patches(self, inputs: Sequence[Array]) -> Array:
        return self._patches(inputs[0]).reshape(-1, self.positions, self.depth)


def _checked_padding(padding: Any) -> Any:
    if isinstance(padding, str):
        return checks.one_of("Conv padding, unless a number or a pair,", padding, ["same"])
    if isinstance(padding, list | tuple) and len(padding) == 2:
        down, across = (checked_size("Conv padding", each, 0) for each in padding)
        return down if isinstance(down, int) and down == across else (down, across)
    return checked_size("Conv padding", padding, 0)


@dataclass(frozen=True)
class Conv(WeightedLayer):
    """Pad, convolve with so many `filters` of `size`, ReLU, then max-pool by `pool`.

    `size`, `stride`, `padding`, `pool` and `dilation` are numbers or pairs, (height, width).
    `padding` is the zeros on each side; either of its pair may itself be (before, after). "same"
    adds as many as the filter reaches beyond one pixel, the odd one last.

    With `groups`, each filter sees only its group's share of the channels. As many groups as
    channels and filters make a depthwise convolution. With `identity`, the first filters start by
    passing their own channel on, which lets a deep network learn as fast as a shallow one.
    """

    filters: int
    size: Size
    stride: Size = 1
    padding: Size | tuple[Size, Size] | str = "same"
    pool: Size = 1
    _: KW_ONLY
    relu: bool = True
    groups: int = 1
    dilation: Size = 1
    identity: bool = False

    def __post_init__(self) -> None:
        for name in "filters", "groups":
            self._set(name, checks.integer(f"Conv {name}", getattr(self, name), 1))
        for name in "size", "stride", "dilation":
            self._set(name, checked_size(f"Conv {name}", getattr(self, name), 1))
        self._set("pool", checked_size("Conv pool", self.pool, 1, MAX_POOL))
        self._set("padding", _checked_padding(self.padding))
        for name in "relu", "identity":
            self._set(name, checks.flag(f"Conv {name}", getattr(self, name)))
        if self.filters % self.groups:
            raise ValueError(f"Conv cannot share {self.filters} filters among {self.groups} groups")

    def windows(self, shape: Shape) -> Windows:
        size = pair(self.size)
        dilation = pair(self.dilation)
        if self.padding == "same":
            totals = [(side - 1) * step for side, step in zip(size, dilation, strict=True)]
            margins = [(total // 2, total - total // 2) for total in totals]
        else:
            margins = list(map(pair, pair(self.padding)))
        (top, bottom), (left, right) = margins
        return Windows(shape[:2], size, pair(self.stride), (top, left), (bottom, right), dilation)

    def lower(self, graph: Graph, source: int) -> int:
        shape = graph.shape(source)
        if shape[2] % self.groups:
            raise ValueError(
                f"cannot share its {shape[2]} input channels among {self.groups} groups"
            )
        windows = self.windows(shape)
        windows.check(shape[2], pair(self.pool))
        takes_pool = self.pool != 1 or self.names is not None
        fields = {"filters": self.filters, "groups": self.groups, "takes_pool": takes_pool}
        fields["identity"] = self.identity
        output = graph.add(Convolution, "conv", source, windows=windows, names=self.names, **fields)
        if self.pool != 1:
            output = MaxPool(self.pool).lower(graph, output)
        return relu_if(self.relu, graph, output)
