"""Turns a PyTorch module's steps into layers, and refuses any that would change the function."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from torch import nn

from ..nn.layers import MAX_POOL, AvgPool, Conv, Dense, GlobalAvgPool, Layer, MaxPool, Residual
from ..nn.network import Network
from ..nn.nodes import Shape
from ..nn.normalisation import Normalisation
from .torch_graph import Add, ChannelsLast, Step

Parameters = tuple[np.ndarray, np.ndarray]


class _Refusal(ValueError):
    """It names its layer already."""


@contextmanager
def _taking(step: Step) -> Iterator[None]:
    try:
        yield
    except _Refusal:
        raise
    except ValueError as error:
        raise _Refusal(f"cannot take {step.name}: {error}") from None


def _square(what: str, value: Any) -> int:
    sides = set(value) if isinstance(value, tuple | list) else {value}
    if len(sides) > 1 or not isinstance(side := sides.pop(), int):
        raise ValueError(f"its {what} is not square, or not a fixed number")
    return side


def _values(tensor: Any, count: int, otherwise: float) -> np.ndarray:
    return np.full(count, otherwise) if tensor is None else tensor.detach().cpu().double().numpy()


class _Chain:
    """Layers one after another, from an input of `shape`."""

    def __init__(self, shape: Shape) -> None:
        self.start, self.layers, self.parameters = shape, list[Layer](), list[Parameters]()
        self.awaits_relu: Step | None = None  # a Linear layer or a sum, which always have one here
        self._is_flat = self._is_channels_last = self._can_fold = False
        self._padding: tuple[int, ...] | None = None

    @property
    def shape(self) -> Shape:
        return (
            Network(self.start, [*self.layers, Dense(1)]).nodes[-2].out_shape
            if self.layers
            else self.start
        )

    def _append(self, layer: Layer, *parameters: Parameters) -> None:
        if self.awaits_relu:
            raise ValueError(f"{self.awaits_relu.name} before it has no ReLU")
        is_dense = isinstance(layer, Dense)
        if is_dense != (self._is_flat or (is_dense and not self.layers)) or (
            self._is_channels_last and not is_dense
        ):
            raise ValueError("a Flatten must stand between the convolutions and the Linear layers")
        self.layers.append(layer)
        self.parameters += parameters
        self._is_flat, self._can_fold = is_dense, isinstance(layer, Conv | Dense)

    def _conv(self, module: Any) -> None:
        if (
            module.groups != 1
            or _square("dilation", module.dilation) != 1
            or module.padding_mode != "zeros"
        ):
            raise ValueError("it has groups, dilation, or padding that is not zeros")
        size, padding = (
            _square("kernel", module.kernel_size),
            {"valid": 0}.get(module.padding, module.padding),
        )
        padding = padding if padding == "same" else _square("padding", padding)
        if (around := self._padding) is not None:
            is_same = padding == 0 and around == ((size - 1) // 2, size // 2) * 2
            if not is_same and padding == "same":
                raise ValueError("it pads an input that is padded already")
            padding, self._padding = (
                "same" if is_same else padding + _square("padding", around),
                None,
            )
        self._check_inputs(module.in_channels, self.shape[2])
        weights = _values(module.weight, 0, 0).transpose(0, 2, 3, 1)
        layer = Conv(len(weights), size, _square("stride", module.stride), padding, relu=False)
        self._append(layer, (weights, _values(module.bias, len(weights), 0)))

    def _check_inputs(self, expected: int, given: int) -> None:
        if expected != given:
            raise ValueError(
                f"it gets {given} inputs; input_shape must be (height, width, channels)"
            )

    def _linear(self, step: Step) -> None:
        (height, width, channels), weights = self.shape, _values(step.module.weight, 0, 0)
        self._append(Dense(len(weights)))
        self._check_inputs(weights.shape[1], height * width * channels)
        if not self._is_channels_last:
            weights = weights.reshape(-1, channels, height * width).mT.reshape(weights.shape)
        self.parameters.append((weights, _values(step.module.bias, len(weights), 0)))
        self.awaits_relu = step

    def _normalise(self, module: Any) -> None:
        if module.running_mean is None:
            raise ValueError("it keeps no running statistics")
        last, count = self.layers[-1] if self.layers else None, module.num_features
        gain, shift = _values(module.weight, count, 1), _values(module.bias, count, 0)
        if not self._can_fold or self._is_flat != isinstance(last, Dense):
            raise ValueError("it must follow a convolution or a Linear layer, before the ReLU")
        if isinstance(last, Conv) and last.pool > 1 and (gain < 0).any():
            raise ValueError("it follows pooling and has a negative weight, so it cannot be folded")
        statistics = (_values(own, count, 0) for own in (module.running_mean, module.running_var))
        self.parameters[-1] = Normalisation(
            next(statistics), next(statistics), gain, shift, module.eps
        ).fold(*self.parameters[-1])

    def _relu(self) -> None:
        """It changes nothing after another, and may trade places with max-pooling."""
        self._can_fold = False
        if self.awaits_relu:
            self.awaits_relu = None
            return
        for place in reversed(range(len(self.layers))):
            layer = self.layers[place]
            if isinstance(layer, Conv) and all(
                isinstance(x, MaxPool) or layer.relu for x in self.layers[place + 1 :]
            ):
                self.layers[place] = replace(layer, relu=True)
                return
            if isinstance(layer, Residual | Dense):
                return
            if isinstance(layer, Conv):
                break
        raise ValueError("a ReLU must follow a convolution, a Linear layer or a sum")

    def _pool(self, module: Any) -> None:
        size, stride = (
            _square("kernel", module.kernel_size),
            _square("stride", module.stride or module.kernel_size),
        )
        padding, last = _square("padding", module.padding), self.layers[-1] if self.layers else None
        overhangs = module.ceil_mode and any(
            (side + 2 * padding - size) % stride for side in self.shape[:2]
        )
        if (
            overhangs
            or _square("dilation", getattr(module, "dilation", 1)) != 1
            or getattr(module, "return_indices", False)
        ):
            raise ValueError("it has dilation or indices, or a ceil_mode that adds a window")
        if isinstance(module, nn.AvgPool2d):
            if module.divisor_override or (padding and not module.count_include_pad):
                raise ValueError("it does not divide by its whole window")
            self._append(AvgPool(size, stride, padding))
        elif (
            isinstance(last, Conv)
            and (stride, padding) == (size, 0)
            and last.pool * size <= MAX_POOL
            and not self._is_flat
        ):
            self.layers[-1] = replace(last, pool=last.pool * size)
        else:
            self._append(MaxPool(size, stride, padding))

    def _adaptive_pool(self, module: Any) -> None:
        side, (height, width, _) = _square("output size", module.output_size), self.shape
        if side == 1:
            self._append(GlobalAvgPool())
        elif height != width or height % side:
            raise ValueError(f"its windows on an input of {height}x{width} are not all alike")
        elif height > side:
            self._append(AvgPool(height // side))

    def add(self, step: Step) -> None:
        module = step.module
        if self._padding is not None and not isinstance(module, nn.Conv2d):
            raise ValueError("padding must stand just before a convolution")
        if isinstance(module, nn.Conv2d):
            self._conv(module)
        elif isinstance(module, nn.Linear):
            self._linear(step)
        elif isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
            self._normalise(module)
        elif isinstance(module, nn.ReLU):
            self._relu()
        elif isinstance(module, nn.MaxPool2d | nn.AvgPool2d):
            self._pool(module)
        elif isinstance(module, nn.AdaptiveAvgPool2d):
            self._adaptive_pool(module)
        elif isinstance(module, nn.ZeroPad2d):
            self._padding = tuple(module.padding)
        elif isinstance(module, ChannelsLast) and not self._is_flat and not self._is_channels_last:
            self._is_channels_last, self._can_fold = True, False
        elif isinstance(module, nn.Flatten) and module.start_dim == 1 and module.end_dim in (-1, 3):
            self._is_flat = True
        else:
            raise ValueError("only whole images can be flattened")

    def add_sum(self, step: Step, branches: list[_Chain]) -> None:
        """The branch with more layers is the body."""
        body, shortcut = sorted(branches, key=lambda branch: -len(branch.layers))
        if (
            any(
                own.awaits_relu or own._is_flat or own._is_channels_last or own._padding
                for own in (body, shortcut)
            )
            or self._padding
        ):
            raise ValueError("its branches must be convolutions, pools and sums with a ReLU")
        self._append(Residual(body.layers, shortcut.layers), *body.parameters, *shortcut.parameters)
        self.awaits_relu = step


class _Graph:
    def __init__(self, steps: list[Step]) -> None:
        self._steps = steps
        # For each step, the last one that every path to it from the images passes through.
        self._gates: list[int] = []
        for step in steps:
            first, second = step.inputs[0], step.inputs[-1]
            while first != second:
                first, second = self._gates[max(first, second)], min(first, second)
            self._gates.append(first)
        self._taken: set[int] = set()

    def chain(self, start: int, end: int, shape: Shape) -> _Chain:
        path, chain = [], _Chain(shape)
        while end != start:
            path.append(end)
            end = self._gates[end]
        for index in reversed(path):
            with _taking(step := self._steps[index]):
                is_shared = any(self._steps[other].module is step.module for other in self._taken)
                if index in self._taken or (
                    is_shared and isinstance(step.module, nn.Conv2d | nn.Linear)
                ):
                    raise ValueError(
                        "it is used twice, and a network shares no layer between branches"
                    )
                self._taken.add(index)
                if isinstance(step.module, Add):
                    chain.add_sum(
                        step,
                        [self.chain(self._gates[index], own, chain.shape) for own in step.inputs],
                    )
                else:
                    chain.add(step)
        return chain


def translate(steps: list[Step], last: int, shape: Shape) -> tuple[Network, np.ndarray]:
    chain = _Graph(steps).chain(-1, last, shape)
    if not chain.awaits_relu or not isinstance(chain.layers[-1], Dense):
        raise ValueError("the module must end in a Linear layer, with no ReLU after it")
    net = Network(shape, chain.layers)
    return net, net.pack(chain.parameters)
