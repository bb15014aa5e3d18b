"""A layer at its place in a network, and the contract that its mathematics meets."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from ..support.arrays import Array
from ..support.duals import Dual, change_of
from ..support.threads import lazy
from .names import Names, Parameter, Use

IMAGES = -1  # as the index of a node that is read
Shape = tuple[int, int, int]  # height, width, channels


class Weights(NamedTuple):
    """What a node computes with, or a direction in which that moves."""

    weight: Array
    bias: Array  # one for each channel of the output


class Pulled(NamedTuple):
    """A cotangent that has been carried back through a node, or how that moves."""

    inputs: list[Array]
    weights: Weights | None = None  # summed over the images


@dataclass(frozen=True, kw_only=True)
class Node(ABC):
    """What the passes, the memory plan and the files know of every node."""

    name: str
    index: int  # in the order of computing
    layer: int  # the one of the network's own list that it is part of
    names: Names | None = None  # a module's; without them, it has parameters of its own
    offset: int = -1  # among the folded weights, once backends/fusing.py has placed it there

    @property
    @abstractmethod
    def reads(self) -> tuple[int, ...]:
        """The nodes whose outputs are its inputs."""

    @property
    @abstractmethod
    def inputs(self) -> int:
        """The values of one image in its first input."""

    @property
    @abstractmethod
    def out_shape(self) -> Shape: ...

    @abstractmethod
    def renumbered(self, number: Callable[[int], int]) -> Self:
        """With another index, and others for what it reads."""

    @property
    def weight_shape(self) -> tuple[int, ...]:
        """With the output's channels first; empty if it has no parameters."""
        return ()

    @property
    def has_factors(self) -> bool:
        """Whether its curvature is taken as a Kronecker product, and not as a diagonal."""
        return False

    @property
    def is_sum(self) -> bool:
        """Of two branches."""
        return False

    @property
    def is_straight(self) -> bool:
        """Whether it has no weights, and is linear at least in pieces. Then it adds nothing of its
        own to a Hessian."""
        return False

    @property
    def is_bilinear(self) -> bool:
        """Whether it is linear in its weights, and at least in pieces in its first input, each
        while the other is held."""
        return False

    @property
    def positions(self) -> int:
        """The places at which its weights are applied."""
        return self.out_shape[0] * self.out_shape[1]

    @property
    def group(self) -> int:
        """The images in a row whose outputs may depend on one another."""
        return 1

    @property
    def outputs(self) -> int:
        return math.prod(self.out_shape)

    @property
    def out_channels(self) -> int:
        return self.out_shape[2]

    @lazy
    def depth(self) -> int:
        """The weights of one channel of the output."""
        return math.prod(self.weight_shape[1:]) if self.weight_shape else 0

    @lazy
    def parameter_count(self) -> int:
        return self.out_channels * (self.depth + 1) if self.weight_shape else 0

    @property
    def multiply_adds(self) -> int:
        return self.positions * self.depth * self.out_channels

    def _own(self, role: str, shape: tuple[int, ...], trains: bool = True) -> Use:
        return Use(Parameter(f"{self.name}.{role}", shape, trains))

    def _own_names(self) -> Names:
        return Names(
            self._own("weight", self.weight_shape), self._own("bias", (self.out_channels,))
        )

    @lazy
    def named(self) -> Names:
        """Its parameters, whether they are a module's or its own."""
        if self.names is not None:
            return self.names
        return self._own_names() if self.weight_shape else Names()

    @lazy
    def uses(self) -> dict[str, Use]:
        """Of parameters, by their roles."""
        return self.named.uses

    def part_of(self, folded: Array, biases: bool = True) -> Array:
        count = self.parameter_count if biases else self.out_channels * self.depth
        return folded[self.offset : self.offset + count]

    def split(self, folded: Array) -> Weights:
        """With the weight as (channels of the output, depth)."""
        parameters = self.part_of(folded)
        channels = self.out_channels
        return Weights(parameters[:-channels].reshape(channels, self.depth), parameters[-channels:])

    def unpack(self, folded: Array) -> Weights:
        weight, bias = self.split(folded)
        return Weights(weight.reshape(self.weight_shape), bias)


@dataclass(frozen=True, kw_only=True)
class PlainNode(Node):
    """A node whose mathematics is written once, over NumPy or CuPy arrays.

    Its four functions alone make it work in every pass, with every solver, on every backend. A
    Hessian takes a fifth, which follows from the others. All their arrays are (images, height,
    width, channels), and none may be written to. `weights` and `direction` are None for a node that
    has no parameters.

    A node treats each image alone: the passes cut the images into chunks as memory allows, and
    share them among threads and ranks. One that mixes images must declare a fixed `group`.
    """

    sources: tuple[int, ...]
    in_shapes: tuple[Shape, ...]

    @abstractmethod
    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array: ...

    @abstractmethod
    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        """How the output moves, as the weights move by `direction` and the inputs by `moved`.

        `moved` is empty where only the weights move.
        """

    @abstractmethod
    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        """A cotangent of the output, carried back to each input."""

    def image_gradients(self, inputs: Sequence[Array], cotangent: Array) -> Weights:
        """The cotangent carried back to the parameters, for each image apart. With a unit
        cotangent that is the node's block of the image's Jacobian."""
        raise NotImplementedError(f"{type(self).__name__} has weights, but no image_gradients")

    # Optional overrides

    @property
    def details(self) -> list[str]:
        """For the printed table."""
        return []

    def gradient(self, inputs: Sequence[Array], cotangent: Array) -> Weights:
        """The sum of `image_gradients`, which a node with many weights can find in less memory."""
        weight, bias = self.image_gradients(inputs, cotangent)
        return Weights(weight.sum(axis=0), bias.sum(axis=0))

    def second_derivative(
        self,
        weights: Weights,
        inputs: Sequence[Array],
        cotangent: Array,
        direction: Weights,
        moved: Sequence[Array],
    ) -> Pulled:
        """How the results of `transpose` and `gradient` move, as the weights move by `direction`
        and the inputs by `moved`. The cotangent stays as it is.

        Unless it is overridden, dual numbers find it from those two functions. They follow
        arithmetic, common functions, slices, sums and `matmul`, but no assignment to an array.
        """
        points = list(map(Dual, inputs, moved or [None] * len(inputs)))
        point = weights and Weights(*map(Dual, weights, direction))
        try:
            back = self.transpose(point, points, Dual(cotangent))
            gradient = self.gradient(points, Dual(cotangent)) if weights else None
        except (TypeError, AttributeError) as error:
            raise ValueError(
                f"a Hessian needs the second derivative of {self.name}, which could not be found "
                f"from its other functions ({error}); give {type(self).__name__} a method "
                "second_derivative(weights, inputs, cotangent, direction, moved), or a true "
                "is_straight if it is linear and has no weights"
            ) from error
        return Pulled(list(map(change_of, back)), gradient and Weights(*map(change_of, gradient)))

    def patches(self, inputs: Sequence[Array]) -> Array:
        """With `has_factors`: what the weights multiply, as (images, positions, depth)."""
        raise NotImplementedError(f"{type(self).__name__} has factors, but no patches")

    @property
    def temporaries(self) -> int:
        """The most values an image that one of its functions holds at once."""
        return 4 * (self.all_inputs + self.outputs) + 2 * self.parameter_count

    @property
    def out_shape(self) -> Shape:
        return self.in_shapes[0]

    # What follows from the above

    @property
    def reads(self) -> tuple[int, ...]:
        return self.sources

    @property
    def inputs(self) -> int:
        return math.prod(self.in_shapes[0])

    @property
    def all_inputs(self) -> int:
        return sum(map(math.prod, self.in_shapes))

    def renumbered(self, number: Callable[[int], int]) -> Self:
        return replace(self, index=number(self.index), sources=tuple(map(number, self.sources)))


@dataclass(frozen=True, kw_only=True)
class BilinearNode(PlainNode):
    """Without its bias, it is linear in its weight and linear in its one input. So its second
    derivative needs no dual numbers."""

    @property
    def is_bilinear(self) -> bool:
        return True

    def second_derivative(
        self,
        weights: Weights,
        inputs: Sequence[Array],
        cotangent: Array,
        direction: Weights,
        moved: Sequence[Array],
    ) -> Pulled:
        weight = self.gradient(moved, cotangent).weight if moved else 0 * weights.weight
        back = self.transpose(direction, inputs, cotangent)
        return Pulled(back, Weights(weight, 0 * weights.bias))
