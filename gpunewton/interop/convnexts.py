"""timm's ConvNeXts (Liu and others 2022) and their V2, from their named tensors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..nn.layers import (
    Activation,
    Conv,
    Divide,
    Gate,
    GlobalAvgPool,
    Layer,
    LayerNorm,
    Reduce,
    Residual,
    Scale,
)
from ..nn.names import Names
from ..nn.network import Network
from ..nn.nodes import Shape
from .tensor_reader import TensorReader

_EPSILON = 1e-6


def _norm(reader: TensorReader, name: str) -> LayerNorm:
    return LayerNorm(epsilon=_EPSILON, names=reader.weight_and_bias(name))


def _on_patches(reader: TensorReader, name: str) -> Conv:
    """They do not overlap. timm keeps the weights for patches of one pixel as a matrix."""
    filters, _, *sides = reader.shape(name)
    size = sides[0] if sides else 1
    return Conv(filters, size, size, 0, relu=False, names=reader.weight_and_bias(name))


def _response_norm(reader: TensorReader, name: str) -> Residual:
    shares = [Reduce("norm", "pixels"), Divide([Reduce("mean", "channels")], epsilon=_EPSILON)]
    return Residual([Gate(shares), Scale(names=reader.weight_and_bias(name))], relu=False)


def _block(reader: TensorReader, name: str) -> Residual:
    """V2 has a response norm in place of the gain at the end."""
    is_v2 = reader.has(f"{name}.mlp.grn", 1)
    gain = [] if is_v2 else [Scale(names=Names(reader.take(f"{name}.gamma")))]
    channels, _, size, _ = reader.shape(f"{name}.conv_dw")
    names = reader.weight_and_bias(f"{name}.conv_dw")
    body = [
        Conv(channels, size, 1, size // 2, relu=False, groups=channels, names=names),
        _norm(reader, f"{name}.norm"),
        _on_patches(reader, f"{name}.mlp.fc1"),
        Activation("gelu"),
        *([_response_norm(reader, f"{name}.mlp.grn")] if is_v2 else []),
        _on_patches(reader, f"{name}.mlp.fc2"),
        *gain,
    ]
    return Residual(body, relu=False)


def convert(
    config: dict[str, Any], tensors: dict[str, np.ndarray], shape: Shape
) -> tuple[Network, np.ndarray]:
    reader = TensorReader("ConvNeXt", tensors)
    layers: list[Layer] = [_on_patches(reader, "stem.0"), _norm(reader, "stem.1")]
    for stage, block in reader.blocks(r"stages\.(\d+)\.blocks\.(\d+)\."):
        if stage > 0 and block == 0:
            down = f"stages.{stage}.downsample"
            layers += [_norm(reader, f"{down}.0"), _on_patches(reader, f"{down}.1")]
        layers.append(_block(reader, f"stages.{stage}.blocks.{block}"))
    layers += [GlobalAvgPool(), _norm(reader, "head.norm")]
    return reader.network(shape, layers, "head.fc")
