"""A model as a PyTorch module, whose layout is channels-first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from ..data.preprocessing import Preprocessing
from ..io.model import Model
from ..nn.layers import AvgPool, Conv, Dense, GlobalAvgPool, Layer, MaxPool
from ..nn.nodes import Shape


class Preprocess(nn.Module):
    """Raw images to channels-first network input."""

    mean: torch.Tensor
    gain: torch.Tensor

    def __init__(self, shape: Shape, preprocessing: Preprocessing, dtype: torch.dtype) -> None:
        super().__init__()
        self.shape, self.scale = shape, preprocessing.scale
        self.min_max = preprocessing.kind == "paper"
        mean = 0.0 if preprocessing.mean is None else preprocessing.mean
        gain = 1.0 if preprocessing.gain is None else preprocessing.gain
        self.register_buffer("mean", torch.tensor(mean, dtype=dtype))
        self.register_buffer("gain", torch.tensor(gain, dtype=dtype), persistent=False)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        height, width, channels = self.shape
        if images.dim() == 4 and images.shape[1:] != self.shape:
            images = images.permute(0, 2, 3, 1)
        if images.dim() > 2 and images.shape[1:3] != (height, width):
            raise ValueError(f"the network takes images of {height}x{width}x{channels}")
        rows = images.flatten(1).to(self.mean.dtype)
        if self.min_max:
            rows = rows - rows.amin(1, keepdim=True)
            spread = rows.amax(1, keepdim=True)
            rows = rows / (spread + (spread == 0))
        rows = (rows / self.scale - self.mean) * self.gain
        return rows.reshape(-1, *self.shape).permute(0, 3, 1, 2)


class ChannelsLastFlatten(nn.Module):
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return images.permute(0, 2, 3, 1).flatten(1)


class ResidualBlock(nn.Module):
    def __init__(self, body: nn.Module, shortcut: nn.Module) -> None:
        super().__init__()
        self.body, self.shortcut = body, shortcut

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.body(images) + self.shortcut(images))


def _loaded(module: Any, weights: np.ndarray, bias: np.ndarray) -> Any:
    module.weight, module.bias = (
        nn.Parameter(torch.tensor(part.copy())) for part in (weights, bias)
    )
    return module


def _conv(layer: Conv, weights: np.ndarray, bias: np.ndarray) -> Iterator[nn.Module]:
    pad = (layer.size - 1) // 2 if isinstance(layer.padding, str) else layer.padding
    if layer.padding == "same" and layer.size % 2 == 0:
        yield nn.ZeroPad2d((pad, pad + 1) * 2)
        pad = 0
    own = nn.Conv2d(weights.shape[3], layer.filters, layer.size, layer.stride, pad, device="meta")
    yield _loaded(own, weights.transpose(0, 3, 1, 2), bias)
    yield from [nn.ReLU()] * layer.relu
    yield from [nn.MaxPool2d(layer.pool)] * (layer.pool > 1)


def _modules(layers: Sequence[Layer], parameters: Iterator[tuple[Any, Any]]) -> Iterator[nn.Module]:
    for before, layer in zip([None, *layers], layers, strict=False):
        if isinstance(layer, Conv):
            yield from _conv(layer, *next(parameters))
        elif isinstance(layer, Dense):
            yield nn.ReLU() if isinstance(before, Dense) else ChannelsLastFlatten()
            weights, bias = next(parameters)
            yield _loaded(nn.Linear(weights.shape[1], len(weights), device="meta"), weights, bias)
        elif isinstance(layer, MaxPool | AvgPool):
            yield (nn.MaxPool2d if isinstance(layer, MaxPool) else nn.AvgPool2d)(
                layer.size, layer.stride, layer.padding
            )
        elif isinstance(layer, GlobalAvgPool):
            yield nn.AdaptiveAvgPool2d(1)
        else:
            yield ResidualBlock(
                *(nn.Sequential(*_modules(own, parameters)) for own in (layer.body, layer.shortcut))
            )


def to_module(model: Model) -> nn.Module:
    net, theta = model.network, model.theta_for_targets()
    preprocess = Preprocess(net.input_shape, model.preprocessing, torch.tensor(theta[:1]).dtype)
    return nn.Sequential(preprocess, *_modules(net.layers, iter(net.unpack(theta)))).eval()
