"""The ResNets of timm and of Microsoft, from their configuration and their named tensors."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..nn.layers import Activation, AvgPool, Block, Conv, GlobalAvgPool, Layer, MaxPool, Residual
from ..nn.names import Names
from ..nn.network import Network
from ..nn.nodes import Shape
from .tensor_reader import TensorReader

_EPSILON = 1e-5


def is_microsofts(config: dict[str, Any]) -> bool:
    return config.get("model_type") == "resnet"


def _as_timm_names_it(name: str) -> str:
    parts = {"convolution": "conv", "normalization": "bn"}
    name = re.sub(r"^classifier\.1", "fc", name.removeprefix("resnet."))
    name = re.sub(r"^embedder\.embedder\.(\w+)", lambda m: f"{parts[m[1]]}1", name)
    name = re.sub(r"^encoder\.stages\.(\d+)\.layers", lambda m: f"layer{int(m[1]) + 1}", name)
    name = re.sub(r"\.layer\.(\d+)\.(\w+)", lambda m: f".{parts[m[2]]}{int(m[1]) + 1}", name)
    return name.replace("shortcut.convolution", "downsample.0").replace(
        "shortcut.normalization", "downsample.1"
    )


def _conv(
    reader: TensorReader, name: str, norm: str, stride: int = 1, relu: bool = True
) -> list[Layer]:
    filters, _, size, _ = reader.shape(name)
    names = Names(reader.take(f"{name}.weight"))
    layers: list[Layer] = [
        Conv(filters, size, stride, size // 2, relu=False, names=names),
        reader.batch_norm(norm, _EPSILON),
    ]
    return [*layers, Activation("relu")] if relu else layers


def _stem(reader: TensorReader) -> list[Layer]:
    deep = ("conv1.0", "conv1.1", 2), ("conv1.3", "conv1.4", 1), ("conv1.6", "bn1", 1)
    convs = [("conv1", "bn1", 2)] if reader.has("conv1") else deep
    return [*(Block(_conv(reader, *each)) for each in convs), MaxPool(3, 2, 1)]


def _block(reader: TensorReader, name: str, stride: int, strides_first: bool) -> Residual:
    count = 3 if reader.has(f"{name}.conv3") else 2
    strided = 1 if count == 2 or strides_first else 2
    body: list[Layer] = []
    for k in range(1, count + 1):
        own_stride = stride if k == strided else 1
        body += _conv(reader, f"{name}.conv{k}", f"{name}.bn{k}", own_stride, relu=k < count)
    down = f"{name}.downsample"
    shortcut: list[Layer] = []
    if reader.has(f"{down}.0"):
        shortcut = _conv(reader, f"{down}.0", f"{down}.1", stride, relu=False)
    elif reader.has(f"{down}.1"):
        if stride > 1:
            shortcut.append(AvgPool(stride, ceil_mode=True, count_include_pad=False))
        shortcut += _conv(reader, f"{down}.1", f"{down}.2", relu=False)
    return Residual(body, shortcut)


def convert(
    config: dict[str, Any], tensors: dict[str, np.ndarray], shape: Shape
) -> tuple[Network, np.ndarray]:
    names = {_as_timm_names_it(name): name for name in tensors} if is_microsofts(config) else None
    reader = TensorReader("ResNet", tensors, names)
    layers = _stem(reader)
    for stage, block in reader.blocks(r"layer(\d+)\.(\d+)\."):
        halves = block == 0 and (stage > 1 or config.get("downsample_in_first_stage"))
        strides_first = bool(config.get("downsample_in_bottleneck"))
        layers.append(_block(reader, f"layer{stage}.{block}", 2 if halves else 1, strides_first))
    return reader.network(shape, [*layers, GlobalAvgPool()], "fc")
