"""A layer at its place in a network, as the passes and the kernels see it.

Every node is `relu(map(source) + addend)`, where the ReLU and the addend are optional.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..support.arrays import Array

IMAGES = -1  # as a source
Shape = tuple[int, int, int]  # height, width, channels


@dataclass(frozen=True, kw_only=True)
class Node:
    name: str
    index: int  # in the order of computing
    layer: int  # the one of the network's own list that it is part of
    source: int  # the node whose output it reads
    addend: int | None = None
    relu: bool = False
    height: int = 1
    width: int = 1
    channels: int
    filters: int  # the channels of its output
    size: int = 1
    stride: int = 1
    pad: int = 0  # above and to the left
    out_height: int = 1
    out_width: int = 1

    @property
    def inputs(self) -> int:
        return self.height * self.width * self.channels

    @property
    def windows(self) -> int:
        return self.out_height * self.out_width

    @property
    def outputs(self) -> int:
        return self.windows * self.filters

    @property
    def out_shape(self) -> Shape:
        return self.out_height, self.out_width, self.filters

    @property
    def reads(self) -> tuple[int, ...]:
        return (self.source,) if self.addend is None else (self.source, self.addend)

    def constants(self, *more: str) -> dict[str, int]:
        """Its geometry, by the names that kernels are compiled with."""
        names = "height width channels filters size stride pad out_height out_width relu"
        return {name.upper(): int(getattr(self, name)) for name in (*names.split(), *more)}


@dataclass(frozen=True, kw_only=True)
class Affine(Node):
    """A convolution, then max-pooling. A dense layer is a 1x1 convolution of a 1x1 image."""

    offset: int  # of its parameters in θ
    dense: bool = False
    pool: int = 1

    @property
    def positions(self) -> int:
        """The places of the filter that fall in some pooling window."""
        return self.windows * self.pool**2

    @property
    def depth(self) -> int:
        """The values in one patch."""
        return self.size**2 * self.channels

    @property
    def multiply_adds(self) -> int:
        return self.positions * self.depth * self.filters

    @property
    def parameter_count(self) -> int:
        return self.filters * (self.depth + 1)

    @property
    def weight_shape(self) -> tuple[int, ...]:
        taps = () if self.dense else (self.size, self.size)
        return self.filters, *taps, self.channels

    def parameters(self, theta: Array) -> Array:
        return theta[self.offset : self.offset + self.parameter_count]

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Views of W, as (filters, depth), and of b."""
        own = self.parameters(theta)
        return own[: -self.filters].reshape(self.filters, self.depth), own[-self.filters :]

    def constants(self, *more: str) -> dict[str, int]:
        return super().constants("pool", *more)


@dataclass(frozen=True, kw_only=True)
class Mixing(Node):
    """The maximum or the mean of each window, `size` high. It has no weights.

    A window of one pixel leaves only the addition and the ReLU.
    """

    mean: bool = False
    window_width: int = 1

    def constants(self, *more: str) -> dict[str, int]:
        return super().constants("mean", "window_width", *more) | {"POOL": 1}
