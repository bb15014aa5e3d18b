"""What a layer is, and the list of nodes that layers add themselves to."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from .names import Names
from .nodes import IMAGES, PlainNode, Shape

MAX_ELEMENTS = 2**31 - 1  # of θ, and of any array that belongs to one image
_MAX_NESTING = 32


def describe_shape(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


class Layer(ABC):
    """A frozen dataclass that describes a part of a network. It holds no weights, and knows no
    input size."""

    @abstractmethod
    def lower(self, graph: Graph, source: int) -> int:
        """Adds its nodes behind the node `source`, and returns the one that gives its output."""

    def _set(self, name: str, value: object) -> None:
        """Keeps an argument in its checked form."""
        object.__setattr__(self, name, value)


@dataclass(frozen=True)
class WeightedLayer(Layer):
    """An imported one has the `names` of its module's parameters."""

    names: Names | None = field(default=None, kw_only=True, repr=False)

    @property
    def has_weights(self) -> bool:
        return True


class Graph:
    """Each node comes after those that it reads."""

    def __init__(self, input_shape: Shape) -> None:
        self.nodes: list[PlainNode] = []
        self.layer = 0  # of the network's own list, which is being lowered
        self._input_shape = input_shape
        self._parameters = 0
        self._counts = Counter[str]()
        self._nesting = 0

    def shape(self, source: int) -> Shape:
        return self._input_shape if source == IMAGES else self.nodes[source].out_shape

    def add(self, kind: type[PlainNode], word: str, *sources: int, **fields: Any) -> int:
        """Its name is the word and a number. All nodes with weights are counted together."""
        place: dict[str, Any] = {"index": len(self.nodes), "layer": self.layer, "sources": sources}
        node = kind(name=word, in_shapes=tuple(map(self.shape, sources)), **place, **fields)
        counted = "with weights" if node.parameter_count else word
        self._counts[counted] += 1
        self.nodes.append(replace(node, name=f"{word}{self._counts[counted]}"))
        self._parameters += node.parameter_count
        patches = node.positions * max(node.depth, node.out_channels)
        if max(node.inputs, node.outputs, self._parameters, patches) > MAX_ELEMENTS:
            raise ValueError(
                f"is too large: the limit is {MAX_ELEMENTS:,} parameters in all, "
                "and as many values an image in any layer"
            )
        return node.index

    @contextmanager
    def _nested(self) -> Iterator[None]:
        if self._nesting == _MAX_NESTING:
            raise ValueError(f"is nested more than {_MAX_NESTING} deep")
        self._nesting += 1
        yield
        self._nesting -= 1

    def branch(self, layers: Sequence[Layer], source: int) -> int:
        with self._nested():
            for layer in layers:
                if not isinstance(layer, Layer):
                    raise ValueError(f"holds {layer!r}, which is no layer")
                source = layer.lower(self, source)
        return source
