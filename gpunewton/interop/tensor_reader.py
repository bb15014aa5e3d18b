"""Makes layers of a published network's named tensors."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from ..nn.layers import Dense, Layer, Scale
from ..nn.names import Names, Parameter, Use
from ..nn.network import Network
from ..nn.nodes import Shape
from . import heads


class TensorReader:
    """Takes each tensor once by timm's name for it, in the order of timm's `state_dict`.

    `names` leads from timm's names to the file's, where they differ.
    """

    def __init__(
        self, family: str, tensors: dict[str, np.ndarray], names: Mapping[str, str] | None = None
    ) -> None:
        self._family = family
        self._tensors = tensors
        self._left = dict(names or {name: name for name in tensors})
        self._parameters: list[Parameter] = []

    def blocks(self, pattern: str) -> list[tuple[int, int]]:
        """(stage, block) in order, by a pattern for the start of their tensors' names."""
        matches = filter(None, (re.match(pattern, name) for name in self._left))
        return sorted({(int(each[1]), int(each[2])) for each in matches})

    def has(self, layer: str, dimensions: int = 4) -> bool:
        own = self._left.get(f"{layer}.weight")
        return own is not None and self._tensors[own].ndim == dimensions

    def shape(self, layer: str) -> tuple[int, ...]:
        """Of its weight, before that is taken."""
        return self._tensors[self._left[f"{layer}.weight"]].shape

    def take(self, name: str, trains: bool = True) -> Use:
        """With the channels of its inputs last."""
        own = self._left.pop(name)
        tensor = np.empty(self._tensors[own].shape, np.uint8)  # whose strides count values
        self._parameters.append(Parameter(own, tensor.shape, trains))
        view = np.moveaxis(tensor, 1, -1) if tensor.ndim > 1 else tensor
        return Use(self._parameters[-1], view.shape, view.strides)

    def weight_and_bias(self, layer: str) -> Names:
        return Names(self.take(f"{layer}.weight"), self.take(f"{layer}.bias"))

    def batch_norm(self, layer: str, epsilon: float) -> Scale:
        learned = self.weight_and_bias(layer)
        mean = self.take(f"{layer}.running_mean", trains=False)
        variance = self.take(f"{layer}.running_var", trains=False)
        if f"{layer}.num_batches_tracked" in self._left:
            self.take(f"{layer}.num_batches_tracked", trains=False)
        return Scale(names=Names(learned.weight, learned.bias, mean, variance, epsilon))

    def network(self, shape: Shape, backbone: list[Layer], head: str) -> tuple[Network, np.ndarray]:
        """With its θ. `head` names the output layer, which a file may have been saved without."""
        tensors = self._tensors
        if self.has(head, 2):
            output = Dense(self.shape(head)[0], relu=False, names=self.weight_and_bias(head))
        else:
            features = Network(shape, [*backbone, Dense(1)]).nodes[-1].depth
            output, constant = heads.identity(np.arange(features))
            tensors = tensors | constant
        if self._left:
            stray = min(self._left.values())
            raise ValueError(f"it has a tensor {stray}, which no plain {self._family} has")
        net = Network(shape, [*backbone, output], self._parameters)
        theta = net.theta_of(tensors, np.float32)
        if not np.isfinite(theta).all():
            raise ValueError("it has weights that are not finite")
        return net, theta
