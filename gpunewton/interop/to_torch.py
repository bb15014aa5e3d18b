"""A model as a PyTorch module, whose layout is channels-first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from ..data.views import views_of
from ..io.model import Model
from ..nn import layers as kinds
from ..nn.layers.batch_norm import FixedNorm
from ..nn.network import Network
from ..nn.nodes import Node
from .torch_input import Preprocess
from .torch_views import AverageViews


class ChannelsLastFlatten(nn.Module):
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return images.permute(0, 2, 3, 1).flatten(1)


class ResidualBlock(nn.Module):
    def __init__(self, body: nn.Module, shortcut: nn.Module, relu: bool = True) -> None:
        super().__init__()
        self.body = body
        self.shortcut = shortcut
        self.relu = relu

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        total = self.body(images) + self.shortcut(images)
        return torch.relu(total) if self.relu else total


class GatedBlock(nn.Module):
    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        self.body = body

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return images * self.body(images)


class DividedBlock(nn.Module):
    def __init__(self, body: nn.Module, epsilon: float) -> None:
        super().__init__()
        self.body = body
        self.epsilon = epsilon

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return images / (self.body(images) + self.epsilon)


class Reduction(nn.Module):
    def __init__(self, function: str, over: str) -> None:
        super().__init__()
        self.is_mean = function == "mean"
        self.axes = [2, 3] if over == "pixels" else [1]

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        if self.is_mean:
            return images.mean(self.axes, keepdim=True)
        return torch.linalg.vector_norm(images, dim=self.axes, keepdim=True)


class Sine(nn.Module):
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return torch.sin(images)


class Branches(nn.ModuleList):
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return torch.cat([branch(images) for branch in self], 1)


class ImageSoftmax(nn.Module):
    def __init__(self, log: bool) -> None:
        super().__init__()
        self.log = log

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        rows = images.flatten(1)
        return (rows.log_softmax(1) if self.log else rows.softmax(1)).reshape(images.shape)


class ChannelScale(nn.Module):
    weight: torch.Tensor
    bias: torch.Tensor

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return images * self.weight[:, None, None] + self.bias[:, None, None]


class ChannelNorm(nn.LayerNorm):
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return super().forward(images.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


_ACTIVATIONS: dict[str, Any] = {
    "relu": nn.ReLU,
    "relu6": nn.ReLU6,
    "elu": nn.ELU,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "gelu": nn.GELU,
    "gelu_tanh": partial(nn.GELU, "tanh"),
    "silu": nn.SiLU,
    "hardswish": nn.Hardswish,
    "hardsigmoid": nn.Hardsigmoid,
    "mish": nn.Mish,
    "sin": Sine,
}

Parameters = Iterator[tuple[np.ndarray, ...]]


def _parameters(net: Network, node: Node, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weight and the bias. A batch normalisation's mean and variance follow, and stay apart."""
    if not isinstance(node, FixedNorm):
        return net.weights_of(node, theta)
    channels = node.out_channels
    own = {"weight": np.ones(channels, theta.dtype), "bias": np.zeros(channels, theta.dtype)}
    own |= {role: net.layout.values(use, theta) for role, use in node.uses.items()}
    return own["weight"], own["bias"], own["mean"], own["variance"]


def _loaded(module: Any, weight: np.ndarray, bias: np.ndarray) -> Any:
    module.weight = nn.Parameter(torch.tensor(weight.copy()))
    module.bias = nn.Parameter(torch.tensor(bias.copy()))
    return module


def _conv(layer: kinds.Conv, weight: np.ndarray, bias: np.ndarray) -> Iterator[nn.Module]:
    windows = layer.windows((1, 1, 1))
    padding = windows.before
    if windows.before != windows.after:
        yield nn.ZeroPad2d(
            (windows.before[1], windows.after[1], windows.before[0], windows.after[0])
        )
        padding = 0, 0
    channels = weight.shape[3] * layer.groups
    sizes = windows.size, windows.stride, padding, windows.dilation
    module = nn.Conv2d(channels, layer.filters, *sizes, layer.groups, device="meta")
    yield _loaded(module, weight.transpose(0, 3, 1, 2), bias)
    if layer.relu:
        yield nn.ReLU()
    if layer.pool != 1:
        yield nn.MaxPool2d(layer.pool)


def _dense(layer: kinds.Dense, weight: np.ndarray, bias: np.ndarray) -> Iterator[nn.Module]:
    yield _loaded(nn.Linear(weight.shape[1], layer.units, device="meta"), weight, bias)
    if layer.relu:
        yield nn.ReLU()


def _batch_norm(layer: kinds.BatchNorm, parameters: Parameters) -> nn.Module:
    weight, bias, mean, variance = next(parameters)
    module = nn.BatchNorm2d(len(weight), layer.epsilon)
    module.running_mean, module.running_var = torch.tensor(mean), torch.tensor(variance)
    return _loaded(module, weight, bias)


def _whiten(layer: kinds.Whiten, weight: np.ndarray, bias: np.ndarray) -> nn.Module:
    (module,) = _conv(kinds.Conv(len(weight), layer.size, padding=0, relu=False), weight, bias)
    return module.requires_grad_(False)


def _prelu(slopes: np.ndarray) -> nn.Module:
    module = nn.PReLU(len(slopes), device="meta")
    module.weight = nn.Parameter(torch.tensor(slopes.copy()))
    return module


def _module(layer: kinds.Layer, parameters: Parameters) -> Any:
    match layer:
        case kinds.Activation("prelu"):
            slopes, _ = next(parameters)
            return _prelu(slopes if layer.per_channel else slopes[:1])
        case kinds.Activation("leaky_relu", slope=float(slope)):
            return nn.LeakyReLU(slope)
        case kinds.Activation("softplus", beta=float(beta), threshold=float(threshold)):
            return nn.Softplus(beta, threshold)
        case kinds.Activation():
            return _ACTIVATIONS[layer.name]()
        case kinds.Reduce():
            return Reduction(layer.function, layer.over)
        case kinds.Reshape():
            image = layer.channels, layer.height, layer.width
            return nn.Sequential(nn.Flatten(), nn.Unflatten(1, image))
        case kinds.MaxPool():
            return nn.MaxPool2d(layer.size, layer.stride, layer.padding, ceil_mode=layer.ceil_mode)
        case kinds.AvgPool():
            sizes = layer.size, layer.stride, layer.padding
            return nn.AvgPool2d(*sizes, layer.ceil_mode, layer.count_include_pad)
        case kinds.GlobalAvgPool():
            return nn.AdaptiveAvgPool2d(1)
        case kinds.Scale():
            return _loaded(ChannelScale(), *next(parameters))
        case kinds.BatchNorm():
            return _batch_norm(layer, parameters)
        case kinds.Whiten():
            return _whiten(layer, *next(parameters))
        case kinds.LayerNorm():
            weight, bias = next(parameters)
            return _loaded(ChannelNorm(len(weight), layer.epsilon), weight, bias)
        case kinds.GroupNorm():
            weight, bias = next(parameters)
            return _loaded(nn.GroupNorm(layer.groups, len(weight), layer.epsilon), weight, bias)
        case kinds.Softmax():
            return ImageSoftmax(layer.log)
        case kinds.Flatten():
            return nn.Sequential(ChannelsLastFlatten(), nn.Unflatten(1, (-1, 1, 1)))
        case kinds.Block():
            return _branch(layer.body, parameters)
        case kinds.Residual():
            body = _branch(layer.body, parameters)
            return ResidualBlock(body, _branch(layer.shortcut, parameters), layer.relu)
        case kinds.Gate():
            return GatedBlock(_branch(layer.body, parameters))
        case kinds.Divide():
            return DividedBlock(_branch(layer.body, parameters), layer.epsilon)
        case kinds.Concat():
            return Branches(_branch(branch, parameters) for branch in layer.branches)
    raise ValueError(f"a {type(layer).__name__} has no counterpart in PyTorch")


def _modules(
    layers: Sequence[kinds.Layer], parameters: Parameters, may_end_flat: bool
) -> Iterator[nn.Module]:
    is_flat = False
    for layer in layers:
        if isinstance(layer, kinds.Dense):
            if not is_flat:
                yield ChannelsLastFlatten()
            is_flat = True
            yield from _dense(layer, *next(parameters))
            continue
        if is_flat and not isinstance(layer, kinds.Activation):
            yield nn.Unflatten(1, (-1, 1, 1))
            is_flat = False
        if isinstance(layer, kinds.Conv):
            yield from _conv(layer, *next(parameters))
        else:
            yield _module(layer, parameters)
    if is_flat and not may_end_flat:
        yield nn.Unflatten(1, (-1, 1, 1))


def _branch(layers: Sequence[kinds.Layer], parameters: Parameters) -> nn.Sequential:
    return nn.Sequential(*_modules(layers, parameters, may_end_flat=False))


def network_module(net: Network, theta: np.ndarray) -> nn.Sequential:
    """Each of its layers has a weight and a bias of its own, in the order of the nodes."""
    layers = [*net.layers[:-1], kinds.Dense(net.classes, relu=False)]
    weights = (_parameters(net, node, theta) for node in net.weighted)
    modules = list(_modules(layers, weights, may_end_flat=True))
    if net.given and net.input_shape[:2] == (1, 1):  # its module may have taken rows
        modules.insert(0, nn.Sequential(nn.Flatten(), nn.Unflatten(1, (-1, 1, 1))))
    return nn.Sequential(*modules).eval()


def to_module(model: Model) -> nn.Module:
    net = model.network
    theta = model.theta_for_targets()
    dtype = torch.tensor(theta[:1]).dtype
    views = views_of(model.record.options.views, net.input_shape)
    module = nn.Sequential(Preprocess(model, dtype, views), *network_module(net, theta))
    if len(views) > 1:
        module.append(AverageViews(views, dtype))
    return module.eval()
