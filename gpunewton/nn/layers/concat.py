"""Branches side by side, along the channels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from ...support.arrays import Array, namespace
from ..lowering import Graph, Layer, describe_shape
from ..nodes import PlainNode, Shape, Weights
from .branches import checked_branch


@dataclass(frozen=True, kw_only=True)
class Joined(PlainNode):
    @property
    def is_straight(self) -> bool:
        return True

    @property
    def out_shape(self) -> Shape:
        height, width, _ = self.in_shapes[0]
        return height, width, sum(shape[2] for shape in self.in_shapes)

    @property
    def temporaries(self) -> int:
        return 2 * self.outputs

    def _parts(self, joined: Array) -> list[Array]:
        edges = accumulate((shape[2] for shape in self.in_shapes), initial=0)
        return [joined[..., start:end] for start, end in pairwise(edges)]

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        first = inputs[0]
        joined = namespace(first).empty((len(first), *self.out_shape), first.dtype)
        for part, values in zip(self._parts(joined), inputs, strict=True):
            part[...] = values
        return joined

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        return self.forward(weights, moved)

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        return self._parts(cotangent)


@dataclass(frozen=True)
class Concat(Layer):
    """The outputs of several `branches`, joined along the channels.

    Each branch is a list of layers, and an empty one is the input itself.
    """

    branches: Sequence[Sequence[Layer]]

    def __post_init__(self) -> None:
        if not isinstance(self.branches, list | tuple) or not self.branches:
            raise ValueError(f"Concat takes a list of branches, not {self.branches!r}")
        name = "each branch of a Concat"
        branches = (checked_branch(name, each, may_be_empty=True) for each in self.branches)
        self._set("branches", tuple(branches))

    def lower(self, graph: Graph, source: int) -> int:
        ends = [graph.branch(branch, source) for branch in self.branches]
        shapes = list(map(graph.shape, ends))
        if len({shape[:2] for shape in shapes}) > 1:
            raise ValueError(
                f"joins branches of {', '.join(map(describe_shape, shapes))}; "
                "give them one height and width"
            )
        return graph.add(Joined, "concat", *ends)
