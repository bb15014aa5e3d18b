"""Cuts the trained entries of θ into the blocks of its curvature, whatever is folded below them.

A weight has Kronecker factors if only nodes with factors use it, and all of them whole and in one
shape. Its bias joins it if just the same nodes use that. All else has a diagonal.
"""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..backends.folding import Copies
from ..backends.operations import Operation, Trace
from ..nn.layout import Place
from ..nn.nodes import Node
from ..support.arrays import Array
from .image_parts import Parts, Reader
from .inference import Inference


class Block(NamedTuple):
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


def blocks_of(f: Inference, first_trained: int) -> list[Block]:
    layout = f.net.layout
    running = {each.node.name: each.node for each in f.passes.weighted}
    users: dict[str, list[tuple[Node, str]]] = defaultdict(list)
    for node in f.net.weighted:
        for role, use in node.uses.items():
            users[use.parameter.name].append((node, role))

    def factored(place: Place, role: str) -> tuple[Node, ...]:
        own = users[place.parameter.name]
        rows = own[0][0].out_channels
        for node, its_role in own:
            is_alike = node.has_factors and (its_role, node.out_channels) == (role, rows)
            if not is_alike or layout.indices(node.uses[role]) is not None:
                return ()
        return tuple(running[node.name] for node, _ in own)

    blocks = []
    trained = (place for place in layout.places.values() if place.offset >= first_trained)
    for index, group in groupby(trained, lambda place: place.first_node or 0):
        places = list(group)
        name, start = f.net.nodes[index].name, places[0].offset
        stop = places[-1].offset + places[-1].parameter.size
        if nodes := factored(places[0], "weight"):
            is_all = len(places) == 1 or factored(places[1], "bias") == nodes
            blocks.append(Block(name, range(start, stop if is_all else places[1].offset), nodes))
            name, start = f"{name}.bias", blocks[-1].entries.stop
        if start < stop:
            blocks.append(Block(name, range(start, stop)))
    return blocks


class DiagonalGradients(Reader):
    """Finds each image's gradient of these blocks' `entries` of θ.

    A node whose own gradient is not needed still has that of a gain or a bias. It is the sum over
    the positions of cotangent·tangent, where the tangent is along that parameter alone.
    """

    def __init__(self, f: Inference, theta: Array, blocks: list[Block]) -> None:
        self.weights = f.passes.weights(theta)
        self.entries = np.array([entry for block in blocks for entry in block.entries], np.int64)
        self._roles: dict[Node, list[str]] = defaultdict(list)
        used = [self.entries[:0]]
        for node, own, rescaling in f.passes.folding.origins.values():
            uses = own.weight, own.bias, rescaling.weight, rescaling.bias
            for role, use in zip(("weight", "bias", "gain", "shift"), uses, strict=True):
                offset = f.net.layout.place_of(use).offset if use else -1
                if use and any(offset in block.entries for block in blocks):
                    self._roles[node].append(role)
                    indices = f.net.layout.indices(use)
                    used.append(offset + np.arange(use.size) if indices is None else indices)
        columns = np.searchsorted(self.entries, np.concatenate(used))
        self._copies = None
        if not np.array_equal(columns, np.arange(len(self.entries))):
            self._copies = Copies(columns, np.zeros_like(self.entries), f.device)
        by_tangents = [n for n, own in self._roles.items() if n.has_factors and "weight" not in own]
        super().__init__(f, self._roles, by_tangents)
        self._set_directions(theta)
        self.values = 4 * f.passes.folding.size if by_tangents or self.slopes else 0
        self.values_an_image = (4 if self._copies else 1) * max(len(columns), len(self.entries))
        for node in filter(lambda node: node.has_factors, self.nodes):
            written = node.positions * (node.depth + node.out_channels + 2)
            self.values_an_image += 3 * node.outputs if node in by_tangents else written

    def _set_directions(self, theta: Array) -> None:
        """How the folded weights move with the biases, and with the gains."""
        device, passes = self._f.device, self._f.passes
        rescaled = passes.folding.rescaled(theta)
        # What the folded weights of each channel are of the node's own.
        self.slopes = {node: device.asarray(own.slope) for node, own in rescaled.items()}
        if not (rescaled or self._left_out):
            return
        along = np.zeros((2, passes.folding.size), device.dtype)
        for node in self._left_out:
            node.split(along[0]).bias[:] = 1
        for node, own in rescaled.items():
            weight, bias = node.split(along[1])
            weight[:], bias[:] = own.filters, own.centre
        self._along = device.asarray(along)
        self._directions = [device.weights(passes.operations, each) for each in self._along]

    def of_inputs(self, each: Operation, trace: Trace) -> Array:
        node = each.node
        if node not in self._left_out:
            return super().of_inputs(each, trace)
        still = [None] * len(node.reads)
        return [
            each.push_forward(self.weights[node.index], trace, direction[node.index], still)
            for direction in self._directions[: 2 if "gain" in self._roles[node] else 1]
        ]

    def of_cotangent(self, each: Operation, trace: Trace, cotangent: Array) -> Array:
        is_written = each.node not in self._left_out
        return super().of_cotangent(each, trace, cotangent) if is_written else cotangent

    def _gradients(self, node: Node, inputs: Array, part: Array) -> list[Array]:
        """For each of the node's roles."""
        images, channels = len(part), node.out_channels
        found = {}
        if node in self._left_out:
            shape = images, node.out_shape[0], -1  # as a sum of long rows is faster
            for role, tangent in zip(("bias", "gain"), inputs, strict=False):
                pair = part.reshape(shape), tangent.reshape(shape)
                rows = self._algebra.xp.einsum("ihk,ihk->ik", *pair)
                found[role] = rows.reshape(images, -1, channels).sum(axis=1)
        elif node.has_factors:
            matrices = self._algebra.matmul(part.transpose(0, 2, 1), inputs)
            found = {"weight": matrices[..., :-1], "bias": matrices[..., -1]}
        else:
            weight = part[:, 0, :-channels].reshape(images, channels, -1)
            found = {"weight": weight, "bias": part[:, 0, -channels:]}
        found["shift"] = found["bias"]
        if "weight" in found and node in self.slopes:
            filters, centre = node.split(self._along[1])
            found["gain"] = (found["weight"] * filters).sum(axis=2) + found["bias"] * centre
            found["weight"] = found["weight"] * self.slopes[node][:, None]
        if node in self.slopes:
            found["bias"] = found["bias"] * self.slopes[node]
        return [found[role].reshape(images, -1) for role in self._roles[node]]

    @abstractmethod
    def visit(self, seed: int, gradients: Array) -> None:
        """They are (images, entries), and may be changed."""

    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        if not self.nodes:
            return
        found: dict[Node, list[Array]] = {}

        def find(node: Node) -> None:
            found[node] = self._gradients(node, inputs[node], parts[node])

        self._algebra.each(find, list(self.nodes))
        columns = [each for node in self.nodes for each in found[node]]
        if self._copies:
            columns.insert(0, self._algebra.zeros(len(columns[0]), len(self.entries)))
        gradients = self._algebra.xp.concatenate(columns, axis=1)
        self.visit(seed, self._copies.summed(gradients) if self._copies else gradients)
