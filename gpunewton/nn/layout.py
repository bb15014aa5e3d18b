"""Where each parameter of a network lies in the flat vector θ."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, namespace
from .lowering import MAX_ELEMENTS
from .names import Parameter, Use
from .nodes import Node


class Place(NamedTuple):
    parameter: Parameter
    offset: int
    order: Use  # θ has the values as this view has them
    first_node: int | None  # that uses it, if it trains

    def part_of(self, theta: Array) -> Array:
        return theta[self.offset : self.offset + self.parameter.size]

    def _in_owners_order(self, theta: Array) -> Array:
        """A view of θ, whose axes may be finer than the parameter's."""
        return self.part_of(theta).reshape(self.order.shape).transpose(self.order.owners_axes)

    def read(self, theta: Array) -> Array:
        return self._in_owners_order(theta).reshape(self.parameter.shape)

    def write(self, theta: Array, values: Array) -> None:
        target = self._in_owners_order(theta)
        target[...] = values.reshape(target.shape)


def _check(node: Node, role: str, use: Use, parameter: Parameter) -> None:
    wanted = node.out_channels * (node.depth if role == "weight" else 1)
    if use.size != wanted or use.parameter.shape != parameter.shape:
        raise ValueError(
            f"the {role} of {node.name} has {wanted:,} values, which {parameter.name}, of shape "
            f"{parameter.shape}, does not give. Do the images have the size that it was made for?"
        )
    if role in ("mean", "variance") and parameter.trains:
        raise ValueError(f"{parameter.name} is the {role} of {node.name}, and so cannot train")


class Layout:
    """First comes all that does not train. The rest follows in the order of first use, so
    whatever number of layers is frozen, the entries that train are the end of θ.

    The `given` parameters join those that the nodes use, and overrule them by name. They set the
    order of the names, in which one with aliases stands once for each.
    """

    def __init__(self, nodes: Sequence[Node], given: Sequence[Parameter]) -> None:
        self._given = given
        parameters = {each.name: each for each in given}
        first_uses: dict[str, tuple[int, Use]] = {}
        for node in nodes:
            for role, use in node.uses.items():
                name = use.parameter.name
                if node.names is None and name in parameters:
                    raise ValueError(f"two parameters are named {name}")
                _check(node, role, use, parameters.setdefault(name, use.parameter))
                first_uses.setdefault(name, (node.index, use))
        trained = dict.fromkeys(name for name in first_uses if parameters[name].trains)
        fixed = [name for name in parameters if name not in trained and parameters[name].size]
        self.parameters = tuple(parameters.values())
        self.places: dict[str, Place] = {}
        self.size = 0
        for name in *fixed, *trained:
            parameter = parameters[name]
            index, use = first_uses.get(name) or (None, Use(parameter))
            order = use if use.is_reordering else Use(parameter)
            first_node = index if name in trained else None
            self.places[name] = Place(parameter, self.size, order, first_node)
            self.size += parameter.size
        if self.size > MAX_ELEMENTS:
            raise ValueError(f"the network is too large: the limit is {MAX_ELEMENTS:,} parameters")

    def first_trained(self, frozen_nodes: int) -> int:
        """The entries of θ before it do not train. What a frozen node uses is frozen for all."""
        for place in self.places.values():
            if place.first_node is not None and place.first_node >= frozen_nodes:
                return place.offset
        return self.size

    def place_of(self, use: Use) -> Place:
        return self.places[use.parameter.name]

    def indices(self, use: Use) -> np.ndarray | None:
        """Of a view's values in θ, or None if they are its parameter's part, in that order."""
        place = self.place_of(use)
        order = place.order
        if (use.shape, use.strides, use.start) == (order.shape, order.strides, order.start):
            return None
        return place.offset + np.argsort(order.indices())[use.indices()]

    def values(self, use: Use, theta: Array) -> Array:
        """Flat, and a view of θ if they lie together there."""
        indices = self.indices(use)
        if indices is None:
            return self.place_of(use).part_of(theta)
        return theta[namespace(theta).asarray(indices)]

    def state_names(self) -> dict[str, str]:
        """For each name of a parameter that is no constant, the one that θ knows it by."""
        own = (each for each in self.parameters if not each.is_constant)
        unplaced = {each.name: [each.name, *each.aliases] for each in own}
        names = {}
        for each in self._given:
            if unplaced.get(each.name):
                names[unplaced[each.name].pop(0)] = each.name
        return names | {shown: name for name, left in unplaced.items() for shown in left}

    @property
    def is_in_owners_order(self) -> bool:
        """Whether θ is the `given` parameters one after another, each flattened as it is."""
        names = list(dict.fromkeys(each.name for each in self._given if each.size))
        axes = (place.order.owners_axes for place in self.places.values())
        return names == list(self.places) and all(own == sorted(own) for own in axes)

    def arrays(self, theta: Array) -> dict[str, Array]:
        """Each parameter as its owner has it. Most are views of θ."""
        return {
            each.name: self.places[each.name].read(theta)
            if each.size
            else theta[:0].reshape(each.shape)
            for each in self.parameters
        }

    def write(self, theta: Array, arrays: Mapping[str, Array]) -> None:
        """The reverse of `arrays`, for those of them that this network has."""
        for name in self.places.keys() & arrays.keys():
            self.places[name].write(theta, arrays[name])
