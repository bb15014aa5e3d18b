"""Cuts the trained entries of θ into the blocks of its curvature, whatever is folded below them.

A weight has Kronecker factors if only nodes with factors use it, and all of them whole and in one
shape. Its bias joins it if just the same nodes use that. All else has a diagonal.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..backends.folding import Copies
from ..backends.operations import Operation, Trace
from ..nn.layout import Place
from ..nn.names import Use
from ..nn.nodes import Node
from ..support.arrays import Array
from .costs import written_values
from .image_parts import Parts, Reader
from .inference import Inference
from .moments import add_squares
from .passes import AllWeights


class CurvatureBlock(NamedTuple):
    name: str
    entries: range  # of θ
    nodes: tuple[Node, ...] = ()  # that run with it as their W or [W b]; none for a diagonal

    @property
    def width(self) -> int:
        """Of W or [W b], and so of A."""
        return len(self.entries) // self.nodes[0].out_channels

    def part_of(self, vector: Array) -> Array:
        return vector[self.entries.start : self.entries.stop]

    def split(self, vector: Array) -> list[Array]:
        """Views of W and of b, which is one column or none."""
        rows, depth = self.nodes[0].out_channels, self.nodes[0].depth
        own = self.part_of(vector)
        bias = own[rows * depth :].reshape(rows, self.width - depth)
        return [own[: rows * depth].reshape(rows, depth), bias]


def blocks_of(f: Inference, first_trained: int) -> list[CurvatureBlock]:
    layout = f.net.layout
    users: dict[str, list[tuple[Node, str, Use]]] = defaultdict(list)
    for node, role, use in uses_of(f):
        users[use.parameter.name].append((node, role, use))

    def factored(place: Place, role: str) -> tuple[Node, ...]:
        own = users[place.parameter.name]
        nodes = tuple(node for node, _, _ in own)
        for node, its_role, use in own:
            is_alike = its_role == role and node.out_channels == nodes[0].out_channels
            if not (node.has_factors and is_alike and layout.indices(use) is None):
                return ()
        return nodes

    blocks = []
    trained = (place for place in layout.places.values() if place.offset >= first_trained)
    for index, group in groupby(trained, lambda place: place.first_node or 0):
        places = list(group)
        name, start = f.net.nodes[index].name, places[0].offset
        stop = places[-1].offset + places[-1].parameter.size
        if nodes := factored(places[0], "weight"):
            is_all = len(places) == 1 or factored(places[1], "bias") == nodes
            blocks.append(
                CurvatureBlock(name, range(start, stop if is_all else places[1].offset), nodes)
            )
            name, start = f"{name}.bias", blocks[-1].entries.stop
        if start < stop:
            blocks.append(CurvatureBlock(name, range(start, stop)))
    return blocks


def uses_of(f: Inference) -> Iterator[tuple[Node, str, Use]]:
    """What each running node learns with, and in which role."""
    for node, own, rescaling in f.passes.folding.origins.values():
        uses = own.weight, own.bias, rescaling.weight, rescaling.bias
        for role, use in zip(("weight", "bias", "gain", "shift"), uses, strict=True):
            if use:
                yield node, role, use


class EntryGradients(Reader):
    """Finds each image's gradient of some `entries` of θ, which are whole parameters, in order. It
    adds their squares to `sums`, unless `visit` takes them, with the seed's number.

    A node whose weight is not among them needs no gradient of its own. That of its gain or bias is
    the sum over the positions of cotangent·tangent, where the tangent is along that role alone.
    """

    def __init__(
        self,
        f: Inference,
        theta: Array,
        weights: AllWeights,
        parts: list[range],
        visit: Callable[[int, Array], None] | None = None,
    ) -> None:
        self._visit = visit or self._add_squares
        self._theta = theta
        self._weights = weights
        none = np.arange(0)
        self.entries = np.concatenate([none, *(np.arange(own.start, own.stop) for own in parts)])
        self._roles: dict[Node, list[str]] = defaultdict(list)
        used = [none]
        for node, role, use in uses_of(f):
            offset = f.net.layout.place_of(use).offset
            if any(offset in own for own in parts):
                self._roles[node].append(role)
                indices = f.net.layout.indices(use)
                used.append(offset + np.arange(use.size) if indices is None else indices)
        columns = np.searchsorted(self.entries, np.concatenate(used))
        self._copies = None
        if not np.array_equal(columns, np.arange(len(self.entries))):
            self._copies = Copies(columns, np.zeros_like(self.entries), f.device)
        by_tangents = [n for n, own in self._roles.items() if n.has_factors and "weight" not in own]
        super().__init__(f, self._roles, by_tangents)
        self.values = 2 * f.passes.folding.passing_values
        self.values_an_image = 4 * max(len(columns), len(self.entries))
        for node in filter(lambda node: node.has_factors, self.nodes):
            self.values_an_image += (
                4 * node.outputs if node in by_tangents else written_values(node)
            )

    def start(self) -> None:
        passes = self._f.passes
        self.sums = self._algebra.zeros(len(self.entries))
        roles = () if passes.folding.is_identity else set().union(*self._roles.values())
        self._along = {role: passes.folding.along(self._theta, role) for role in roles}
        self._directions = {
            role: self._f.device.weights(passes.operations, self._along[role])
            for role in {role for node in self._left_out for role in self._roles[node]}
        }

    def of_inputs(self, each: Operation, trace: Trace) -> Array:
        if (node := each.node) not in self._left_out:
            return super().of_inputs(each, trace)
        weights, still = self._weights[node.index], [None] * len(node.reads)
        directions = (self._directions[role][node.index] for role in self._roles[node])
        return [each.push_forward(weights, trace, direction, still) for direction in directions]

    def of_cotangent(self, each: Operation, trace: Trace, cotangent: Array) -> Array:
        is_written = each.node not in self._left_out
        return super().of_cotangent(each, trace, cotangent) if is_written else cotangent

    def _gradients(self, node: Node, inputs: Array, part: Array) -> Iterator[Array]:
        """For each of the node's roles."""
        images, channels = len(part), node.out_channels
        if self._f.passes.folding.is_identity:  # then the entries are whole nodes with no factors
            yield part.reshape(images, -1)
            return
        if node in self._left_out:
            rows = part.reshape(images, node.out_shape[0], -1)  # as long rows add up faster
            for tangent in inputs:
                sums = self._algebra.xp.einsum("ihk,ihk->ik", rows, tangent.reshape(rows.shape))
                yield sums.reshape(images, -1, channels).sum(axis=1)
            return
        if node.has_factors:
            matrices = self._algebra.matmul(part.transpose(0, 2, 1), inputs)
            weight, bias = matrices[..., :-1], matrices[..., -1]
        else:
            weight = part[:, 0, :-channels].reshape(images, channels, -1)
            bias = part[:, 0, -channels:]
        for role in self._roles[node]:
            along = node.split(self._along[role])
            if role == "weight":
                yield (weight * along.weight).reshape(images, -1)
            else:
                yield (weight * along.weight).sum(axis=2) + bias * along.bias

    def _add_squares(self, seed: int, gradients: Array) -> None:
        add_squares(self._algebra, gradients, self.sums, 1.0)

    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        found: dict[Node, list[Array]] = {node: [] for node in self.nodes}
        self._algebra.each(
            lambda node: found[node].extend(self._gradients(node, inputs[node], parts[node])),
            list(found),
        )
        if columns := [each for own in found.values() for each in own]:
            if self._copies:
                columns.insert(0, self._algebra.zeros(len(columns[0]), len(self.entries)))
            gradients = self._algebra.xp.concatenate(columns, axis=1)
            self._visit(seed, self._copies.summed(gradients) if self._copies else gradients)


def slopes_of(f: Inference, theta: Array) -> dict[Node, Array]:
    """The factor that folding puts on each channel's weights, where there is a rescaling."""
    folding = f.passes.folding
    nodes = [n for n, own in folding.origins.items() if n.has_factors and own.rescaling.uses]
    along = folding.along(theta, "weight") if nodes else None
    return {node: node.split(along).weight[:, 0].copy() for node in nodes}
