"""How a layer names the parameters of the module that it came from."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..support import checks

ROLES = "weight", "bias", "mean", "variance"


def _sizes(name: str, sizes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(checks.integer(name, size, 0) for size in sizes)


@dataclass(frozen=True)
class Parameter:
    """An array that θ holds once, however many layers use it."""

    name: str
    shape: tuple[int, ...]  # as its owner has it
    trains: bool = True
    aliases: tuple[str, ...] = ()  # its owner's other names for it
    is_constant: bool = False  # a number in the module's code, and no part of its state

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", _sizes(f"each size of {self.name}", self.shape))
        object.__setattr__(self, "aliases", tuple(self.aliases))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Use:
    """A strided view of a parameter, counted in values. In row-major order, it is the weight or
    the bias as the node has it. With no `shape` it is the whole parameter, as it is."""

    parameter: Parameter
    shape: tuple[int, ...] = ()
    strides: tuple[int, ...] = ()
    start: int = 0

    def __post_init__(self) -> None:
        name = self.parameter.name
        shape = _sizes(f"each size of a view of {name}", self.shape or (self.parameter.size,))
        strides = _sizes(f"each stride of a view of {name}", self.strides or (1,))
        axes = [axis for axis in zip(shape, strides, strict=True) if axis[0] != 1] or [(1, 1)]
        last = sum((size - 1) * stride for size, stride in axes)
        checks.integer(f"the start of a view of {name}", self.start, 0)
        if self.start + last >= self.parameter.size:
            raise ValueError(f"a view of {name} reaches beyond its {self.parameter.size:,} values")
        object.__setattr__(self, "shape", tuple(size for size, _ in axes))
        object.__setattr__(self, "strides", tuple(stride for _, stride in axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def owners_axes(self) -> list[int]:
        """The view's axes, in the order that the parameter has them."""
        return sorted(range(len(self.shape)), key=lambda axis: -self.strides[axis])

    @property
    def is_reordering(self) -> bool:
        """Whether it holds each of the parameter's values once."""
        covered = 1
        for axis in reversed(self.owners_axes):
            if self.strides[axis] != covered:
                return False
            covered *= self.shape[axis]
        return covered == self.parameter.size

    def indices(self) -> np.ndarray:
        """Of its values in the flattened parameter."""
        indices = np.array(self.start)
        for size, stride in zip(self.shape, self.strides, strict=True):
            indices = indices[..., None] + stride * np.arange(size)
        return indices.ravel()


@dataclass(frozen=True)
class Names:
    """A layer's parameters. An absent weight is ones, and an absent bias is zeros.

    A `Scale` may have fixed statistics. It then scales (x - mean) / √(variance + epsilon).
    """

    weight: Use | None = None
    bias: Use | None = None
    mean: Use | None = None
    variance: Use | None = None
    epsilon: float = 0.0

    @property
    def uses(self) -> dict[str, Use]:
        """By their roles."""
        return {role: use for role in ROLES if (use := getattr(self, role))}

    @property
    def has_statistics(self) -> bool:
        return self.mean is not None or self.variance is not None
