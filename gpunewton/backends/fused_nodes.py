"""The nodes that every backend has fused kernels for: `relu(map(source) + addend)`, where the ReLU
and the addend are optional. Each stands for a few plain nodes, and is tested against them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from ..nn.nodes import Node, Shape


@dataclass(frozen=True, kw_only=True)
class Fused(Node):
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
        return self.out_height * self.out_width * self.filters

    @property
    def out_shape(self) -> Shape:
        return self.out_height, self.out_width, self.filters

    @property
    def reads(self) -> tuple[int, ...]:
        return (self.source,) if self.addend is None else (self.source, self.addend)

    @property
    def is_sum(self) -> bool:
        return self.addend is not None

    def renumbered(self, number: Callable[[int], int]) -> Self:
        addend = None if self.addend is None else number(self.addend)
        return replace(self, index=number(self.index), source=number(self.source), addend=addend)

    def constants(self, *more: str) -> dict[str, int]:
        """Its geometry, by the names that kernels are compiled with."""
        names = "height width channels filters size stride pad out_height out_width relu"
        return {name.upper(): int(getattr(self, name)) for name in (*names.split(), *more)}


@dataclass(frozen=True, kw_only=True)
class Affine(Fused):
    """A square convolution, then max-pooling. A dense layer is a 1x1 convolution of a 1x1 image."""

    dense: bool = False
    pool: int = 1

    @property
    def positions(self) -> int:
        """The places of the filter that fall in some pooling window."""
        return self.windows * self.pool**2

    @property
    def weight_shape(self) -> tuple[int, ...]:
        taps = () if self.dense else (self.size, self.size)
        return self.filters, *taps, self.channels

    @property
    def is_bilinear(self) -> bool:
        return True

    @property
    def has_factors(self) -> bool:
        return True

    def constants(self, *more: str) -> dict[str, int]:
        return super().constants("pool", *more)


@dataclass(frozen=True, kw_only=True)
class Mixing(Fused):
    """The maximum or the mean of each window, `size` high. It has no weights.

    A window of one pixel leaves only the addition and the ReLU.
    """

    mean: bool = False
    window_width: int = 1

    @property
    def is_straight(self) -> bool:
        return True

    @property
    def is_global_mean(self) -> bool:
        """With no addition or ReLU after it."""
        is_whole = (self.size, self.window_width, self.pad) == (self.height, self.width, 0)
        return self.mean and is_whole and self.windows == 1 and not (self.relu or self.is_sum)

    def constants(self, *more: str) -> dict[str, int]:
        return super().constants("mean", "window_width", *more) | {"POOL": 1}
