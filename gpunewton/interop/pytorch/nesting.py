"""Turns a graph of steps into layers that hold their branches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from ...nn.layers import (
    Activation,
    BatchNorm,
    Block,
    Concat,
    Conv,
    Dense,
    Divide,
    Flatten,
    Gate,
    Layer,
    MaxPool,
    Residual,
    Scale,
)
from ...nn.nodes import IMAGES
from ..heads import is_temperature
from .steps import Join, ModuleStep, Pad, Quotient, taking

_RELU = Activation("relu")


class _Graph:
    def __init__(self, steps: list[ModuleStep]) -> None:
        self._steps = steps
        self._taken: set[int] = set()
        self._forks: list[int] = []  # for each step, the last one on every path to it
        for step in steps:
            self._forks.append(reduce(self._last_shared, step.inputs))

    def _last_shared(self, first: int, second: int) -> int:
        while first != second:
            first, second = self._forks[max(first, second)], min(first, second)
        return first

    def chain(self, start: int, end: int) -> list[Layer]:
        path = []
        while end != start:
            path.append(end)
            end = self._forks[end]
        layers: list[Layer] = []
        for index in reversed(path):
            with taking(self._steps[index].name):
                layer = self._layer(index)
            if layer == _RELU and layers and isinstance(layers[-1], Conv | Dense | Residual):
                layers[-1] = replace(layers[-1], relu=True)
            else:
                layers.append(layer)
        return layers

    def _layer(self, index: int) -> Layer:
        _, inputs, _, action = self._steps[index]
        if index in self._taken:
            raise ValueError("it is used twice, by branches that do not nest")
        self._taken.add(index)
        if isinstance(action, Pad):
            raise ValueError("it must stand just before a convolution")
        if isinstance(action, Layer):
            return action
        fork = self._forks[index]
        if action is Join.CONCATENATION:
            return self._concatenation(inputs, fork)
        if isinstance(action, Quotient):
            if inputs[0] != fork or inputs[1] == fork:
                raise ValueError("its divisor must be computed from what it divides")
            return Divide(self.chain(fork, inputs[1]), epsilon=action.epsilon)
        # The body is what the module computes first, so that θ is in the order of its code.
        ends = sorted(inputs, key=lambda end: (end == fork, end))
        body, other = (self.chain(fork, end) for end in ends)
        if not body:
            raise ValueError("its two sides are the same")
        if action is Join.SUM:
            return Residual(body, other, relu=False)
        if other:
            raise ValueError("one of its factors must be computed from the other")
        return Gate(body)

    def _concatenation(self, ends: Sequence[int], fork: int) -> Concat:
        """Neighbours that begin with the same steps are joined within one branch."""
        groups: list[list[int]] = []
        for end in ends:
            if groups and self._last_shared(groups[-1][0], end) != fork:
                groups[-1].append(end)
            else:
                groups.append([end])
        branches = []
        for group in groups:
            stem = reduce(self._last_shared, group)
            branches.append(self.chain(fork, stem))
            if len(group) > 1:
                branches[-1].append(self._concatenation(group, stem))
        return Concat(branches)


def _completes(group: list[Layer], layer: Layer) -> bool:
    """Whether it is the norm, the ReLU, the tiling pool or the temperature of those before it."""
    first = group[0]
    if is_temperature(layer):
        return len(group) == 1 and isinstance(first, Dense) and not first.relu
    if isinstance(layer, Scale | BatchNorm):
        has_relu = _RELU in group or getattr(first, "relu", False)
        return isinstance(first, Conv | Dense | Flatten | Scale | BatchNorm) and not has_relu
    if isinstance(layer, MaxPool):
        is_tiling = isinstance(layer.size, int) and layer == MaxPool(layer.size)
        return is_tiling and isinstance(first, Conv)
    return layer == _RELU and isinstance(first, Conv | Dense | MaxPool)


def nest(steps: list[ModuleStep], last: int) -> list[Layer]:
    """A Block holds what counts as one layer for `trainable`."""
    groups: list[list[Layer]] = []
    for layer in _Graph(steps).chain(IMAGES, last):
        if groups and _completes(groups[-1], layer):
            groups[-1].append(layer)
        else:
            groups.append([layer])
    return [Block(group) if len(group) > 1 else group[0] for group in groups]
