"""An airnet in PyTorch's own layers, with batch normalisation over the whole batch."""

from __future__ import annotations

import numpy as np
import torch
from torch import nn

import gpunewton as gn
from gpunewton.nn.layers.activation import Elementwise
from gpunewton.nn.layers.batch_norm import FixedNorm
from gpunewton.nn.layers.conv import Convolution
from gpunewton.nn.layers.dense import Linear
from gpunewton.nn.layers.pools import Pooling
from gpunewton.nn.layers.whiten import Whitening
from gpunewton.nn.nodes import PlainNode

_WHITENED_IMAGES = 500


def _whitening(node: Whitening, images: np.ndarray) -> nn.Module:
    patches = node.patches([images[:_WHITENED_IMAGES]]).reshape(-1, node.depth)
    weight, bias = node.measured(patches.mean(axis=0, dtype=np.float64), np.cov(patches.T))
    layer = nn.Conv2d(images.shape[-1], node.filters, node.windows.size).requires_grad_(False)
    layer.weight.copy_(torch.tensor(weight).movedim(3, 1))
    layer.bias.copy_(torch.tensor(bias))
    return layer


def _layer(node: PlainNode) -> nn.Module:
    channels = node.in_shapes[0][2]
    match node:
        case Convolution():  # the norm after it makes a bias needless
            side = node.windows.size[0]
            border = (side - 1) // 2
            layer = nn.Conv2d(channels, node.filters, side, padding=border, bias=False)
            passing = layer.weight.data[:channels].zero_()
            passing[:, :, border, border] = torch.eye(*passing.shape[:2])
            return layer
        case Pooling():
            return nn.MaxPool2d(node.windows.size)
        case FixedNorm():
            return nn.BatchNorm2d(channels, node.named.epsilon)
        case Elementwise(function="gelu"):
            return nn.GELU()
        case Linear():
            return nn.Sequential(nn.Flatten(), nn.Linear(node.inputs, node.out_channels))
    raise ValueError(f"{node.name} is no part of an airnet")


def airnet(net: gn.Network, images: np.ndarray, device: str) -> nn.Module:
    """Its first layer whitens these images, which are as the module will get them."""
    first, *rest = net.nodes
    module = nn.Sequential(_whitening(first, images), *map(_layer, rest))
    return module.to(device, memory_format=torch.channels_last)
