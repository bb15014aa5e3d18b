"""The layers that a network is described by. They hold no weights, and know no input size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ..support import checks

MAX_POOL = 181  # a pooling choice is stored in 16 bits


def _check_integers(layer: object, **limits: tuple[int, ...]) -> None:
    for name, limit in limits.items():
        value = checks.integer(f"{type(layer).__name__} {name}", getattr(layer, name), *limit)
        object.__setattr__(layer, name, value)


@dataclass(frozen=True)
class Conv:
    """Pad, convolve with `filters` square filters of `size`, ReLU, then max-pool by `pool`.

    `padding` is the zeros added on each side, or "same": size - 1 in all, the odd one last.
    """

    filters: int
    size: int
    stride: int = 1
    padding: int | str = "same"
    pool: int = 1
    _: KW_ONLY
    relu: bool = True

    def __post_init__(self) -> None:
        _check_integers(self, filters=(1,), size=(1,), stride=(1,), pool=(1, MAX_POOL))
        if isinstance(self.padding, str):
            checks.one_of("Conv padding, unless an integer,", self.padding, ["same"])
        else:
            _check_integers(self, padding=(0,))
        object.__setattr__(self, "relu", checks.flag("Conv relu", self.relu))


@dataclass(frozen=True)
class Dense:
    """A fully connected layer, with a ReLU unless it is the network's last."""

    units: int

    def __post_init__(self) -> None:
        _check_integers(self, units=(1,))


@dataclass(frozen=True)
class Pool:
    size: int
    stride: int | None = None  # by default the size
    padding: int = 0

    def __post_init__(self) -> None:
        if self.stride is None:
            object.__setattr__(self, "stride", self.size)
        _check_integers(self, size=(1, MAX_POOL), stride=(1,))
        _check_integers(self, padding=(0, self.size // 2))  # so that no window is empty


class MaxPool(Pool):
    """The largest value of each window. Padding never wins, and the first of equal values does."""


class AvgPool(Pool):
    """The mean of each window. Padding counts, as zeros."""


@dataclass(frozen=True)
class GlobalAvgPool:
    """The mean of each channel over the whole image."""


@dataclass(frozen=True)
class Residual:
    """relu(body(x) + shortcut(x)), where an empty shortcut is x itself."""

    body: Sequence[Layer]
    shortcut: Sequence[Layer] = ()

    def __post_init__(self) -> None:
        for name, layers in ("body", self.body), ("shortcut", self.shortcut or ()):
            if not isinstance(layers, list | tuple) or (name == "body" and not layers):
                raise ValueError(f"Residual {name} must be a list of layers, not {layers!r}")
            object.__setattr__(self, name, tuple(layers))


Layer = Conv | Dense | MaxPool | AvgPool | GlobalAvgPool | Residual
