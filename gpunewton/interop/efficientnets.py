"""timm's EfficientNets (Tan and Le 2019, 2021), from their configuration and named tensors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..nn.layers import Activation, Block, Conv, Gate, GlobalAvgPool, Layer, Residual
from ..nn.names import Names
from ..nn.network import Network
from ..nn.nodes import Shape
from .tensor_reader import TensorReader

_HALVING_STAGES = 1, 2, 3, 5
_SILU = Activation("silu")


class _Builder:
    """Follows the shape of the images from layer to layer. The networks that were trained in
    TensorFlow pad by that shape, and have another epsilon."""

    def __init__(self, reader: TensorReader, shape: Shape, is_tensorflows: bool) -> None:
        self._reader = reader
        self._height, self._width, self._channels = shape
        self._is_tensorflows = is_tensorflows

    def _margins(self, side: int, size: int, stride: int) -> tuple[int, int]:
        total = size - 1
        if self._is_tensorflows:
            total = max(0, (math.ceil(side / stride) - 1) * stride + size - side)
        return total // 2, total - total // 2

    def conv(self, name: str, norm: str, stride: int = 1) -> Block:
        reader = self._reader
        filters, inputs, size, _ = reader.shape(name)
        down, across = (self._margins(side, size, stride) for side in (self._height, self._width))
        groups = self._channels // inputs
        names = Names(reader.take(f"{name}.weight"))
        conv = Conv(filters, size, stride, (down, across), relu=False, groups=groups, names=names)
        self._height = math.ceil(self._height / stride)
        self._width = math.ceil(self._width / stride)
        self._channels = filters
        return Block([conv, reader.batch_norm(norm, 1e-3 if self._is_tensorflows else 1e-5)])

    def _gate(self, name: str) -> Gate:
        reader = self._reader
        reduce, expand = (
            Conv(reader.shape(each)[0], 1, 1, 0, relu=False, names=reader.weight_and_bias(each))
            for each in (f"{name}.conv_reduce", f"{name}.conv_expand")
        )
        return Gate([GlobalAvgPool(), reduce, _SILU, expand, Activation("sigmoid")])

    def _body(self, name: str, stride: int) -> list[Layer]:
        def conv(own: str, norm: int, stride: int = 1) -> Block:
            return self.conv(f"{name}.{own}", f"{name}.bn{norm}", stride)

        has = self._reader.has
        if has(f"{name}.conv"):
            return [conv("conv", 1, stride), _SILU]
        if has(f"{name}.conv_exp"):
            return [conv("conv_exp", 1, stride), _SILU, conv("conv_pwl", 2)]
        if not has(f"{name}.conv_pwl"):
            return [conv("conv_dw", 1, stride), _SILU, self._gate(f"{name}.se"), conv("conv_pw", 2)]
        widened = [conv("conv_pw", 1), _SILU, conv("conv_dw", 2, stride), _SILU]
        return [*widened, self._gate(f"{name}.se"), conv("conv_pwl", 3)]

    def block(self, name: str, stride: int) -> list[Layer]:
        inputs = self._channels
        body = self._body(name, stride)
        return [Residual(body, relu=False)] if (stride, self._channels) == (1, inputs) else body


def convert(
    config: dict[str, Any], tensors: dict[str, np.ndarray], shape: Shape
) -> tuple[Network, np.ndarray]:
    reader = TensorReader("EfficientNet", tensors)
    builder = _Builder(reader, shape, config["architecture"].startswith("tf_"))
    layers: list[Layer] = [builder.conv("conv_stem", "bn1", 2), _SILU]
    for stage, block in reader.blocks(r"blocks\.(\d+)\.(\d+)\."):
        halves = block == 0 and stage in _HALVING_STAGES
        layers += builder.block(f"blocks.{stage}.{block}", 2 if halves else 1)
    layers += [builder.conv("conv_head", "bn2"), _SILU, GlobalAvgPool()]
    return reader.network(shape, layers, "classifier")
