"""One operation of a traced graph, and the table of the functions that read them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ....nn.layers import (
    Layer,
    Reshape,
)
from ....nn.names import Names
from ....nn.nodes import IMAGES
from ..layout import Value
from ..state import ModuleState
from ..steps import Action, ModuleStep, Pad

OPERATIONS: dict[str, Callable[..., Value]] = {}
# In all others, only the first argument may depend on the images.
TAKE_MORE_VALUES = {"add", "addcmul", "addmm", "sub", "mul", "div", "copy", "expand_as", "type_as"}


def reads(names: str) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    def register(function: Callable[..., Value]) -> Callable[..., Value]:
        OPERATIONS.update(dict.fromkeys(names.split(), function))
        return function

    return register


@dataclass(frozen=True)
class Call:
    """One operation of the graph, and the steps so far."""

    state: ModuleState
    steps: list[ModuleStep]
    node: Any
    operation: str
    name: str

    @property
    def out_sizes(self) -> list[int]:
        result = self.node.meta["val"]
        return list(result[0].shape if isinstance(result, list | tuple) else result.shape)

    @property
    def dimensions(self) -> int:
        """Of a convolution or a pool."""
        return len(self.out_sizes) - 2

    def add(self, action: Action, *inputs: Value) -> Value:
        """The result is laid out as the first input is."""
        sources = tuple(each.step for each in inputs)
        self.steps.append(ModuleStep(self.name, sources, inputs[0].shape, action))
        return replace(inputs[0], step=len(self.steps) - 1)

    def add_reshape(self, x: Value, like: Value) -> Value:
        """The same values, with another's shape and axes. Both must be channels first."""
        return replace(like, step=self.add(Reshape(*like.shape), x).step)

    def planes(self, x: Value) -> Value:
        """As a convolution or a pool takes it. That of an ECA block slides along the channels."""
        if len(x.axes) == self.dimensions + 2:
            planes = x.as_planes(x.lengths)
            if planes == x and not x.is_flattened:
                return x
            if x.is_channels_first:
                return self.add_reshape(x, planes)
        raise ValueError("it does not slide over the height and the width of the images")

    def add_sliding(self, action: Layer | Pad, x: Value) -> Value:
        return self.add(action, self.planes(x)).as_planes(self.out_sizes)

    def names(self, epsilon: float = 0.0, **tensors: torch.Tensor | None) -> Names:
        """Of tensors by their roles, each in its node's order."""
        uses = {role: self.state.use(each) for role, each in tensors.items() if each is not None}
        return Names(**uses, epsilon=epsilon)

    def pair(self, sizes: Sequence[int], of_a_signal: int) -> tuple[int, int]:
        return (of_a_signal, sizes[0]) if self.dimensions == 1 else (sizes[0], sizes[-1])

    def pool_sizes(self, size: Any, stride: Any, padding: Any) -> list[tuple[int, int]]:
        return [self.pair(size, 1), self.pair(stride or size, 1), self.pair(padding, 0)]

    def action_of(self, step: int) -> Any:
        return None if step == IMAGES else self.steps[step].action

    def input_of(self, x: Value) -> Value:
        """Of the step that computes it, laid out alike."""
        step = self.steps[x.step]
        return replace(x, step=step.inputs[0], shape=step.in_shape)
