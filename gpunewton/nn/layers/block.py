"""Several layers as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..lowering import Graph, Layer
from .branches import checked_branch


@dataclass(frozen=True)
class Block(Layer):
    """The layers of `body`, one after another. For `trainable` they count as one."""

    body: Sequence[Layer]

    def __post_init__(self) -> None:
        self._set("body", checked_branch("Block body", self.body, may_be_empty=False))

    def lower(self, graph: Graph, source: int) -> int:
        return graph.branch(self.body, source)
