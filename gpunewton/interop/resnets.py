"""The ResNets of timm and of Microsoft, from their configuration and their named tensors."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..nn.layers import (
    Activation,
    AvgPool,
    Block,
    Conv,
    Dense,
    GlobalAvgPool,
    Layer,
    MaxPool,
    Residual,
    Scale,
)
from ..nn.names import Names, Parameter, Use
from ..nn.network import Network
from ..nn.nodes import Shape
from . import heads

# Others differ in ways that their tensors do not show, such as blurred pooling.
_TIMM_KINDS = re.compile(r"(wide_|tv_|gluon_|ssl_|swsl_)?resnet\d+[cdst]?(_2|_v1[bcds])?")
_SHOWN_BY_TENSORS = {"layers", "channels", "base_width", "stem_width", "stem_type", "avg_down"}
_SHOWN_BY_TENSORS |= {"num_classes", "in_chans", "zero_init_last", "drop_rate", "drop_path_rate"}
_PLAIN_ARGUMENTS = {"global_pool": "avg", "output_stride": 32, "act_layer": "relu"}
_EPSILON = 1e-5


def is_microsofts(config: dict[str, Any]) -> bool:
    return config.get("model_type") == "resnet"


def check_kind(config: dict[str, Any]) -> None:
    kind = config.get("architecture") or config.get("model_type")
    if not (
        config.get("hidden_act", "relu") == "relu"
        if is_microsofts(config)
        else _TIMM_KINDS.fullmatch(str(kind))
    ):
        raise ValueError(
            f"it is a {kind}, which is none of the plain ResNets of timm and Microsoft"
        )
    variant = {"global_pool": config.get("global_pool")} | (config.get("model_args") or {})
    for name, value in variant.items():
        if name not in _SHOWN_BY_TENSORS and value not in (None, _PLAIN_ARGUMENTS.get(name)):
            raise ValueError(f"it is a {kind} with {name}={value!r}, which no plain ResNet has")


def _as_timm_names_it(name: str) -> str:
    parts = {"convolution": "conv", "normalization": "bn"}
    name = re.sub(r"^classifier\.1", "fc", name.removeprefix("resnet."))
    name = re.sub(r"^embedder\.embedder\.(\w+)", lambda m: f"{parts[m[1]]}1", name)
    name = re.sub(r"^encoder\.stages\.(\d+)\.layers", lambda m: f"layer{int(m[1]) + 1}", name)
    name = re.sub(r"\.layer\.(\d+)\.(\w+)", lambda m: f".{parts[m[2]]}{int(m[1]) + 1}", name)
    return name.replace("shortcut.convolution", "downsample.0").replace(
        "shortcut.normalization", "downsample.1"
    )


class _Reader:
    """Takes each tensor once by timm's name for it, in the order of timm's `state_dict`."""

    def __init__(self, tensors: dict[str, np.ndarray], names: dict[str, str]) -> None:
        self._tensors = tensors
        self.left = dict(names)  # the checkpoint's own
        self.parameters: list[Parameter] = []

    def has(self, name: str, dimensions: int = 4) -> bool:
        own = self.left.get(f"{name}.weight")
        return own is not None and self._tensors[own].ndim == dimensions

    def take(self, name: str, trains: bool = True) -> Use:
        """With the channels of its inputs last."""
        own = self.left.pop(name)
        tensor = np.empty(self._tensors[own].shape, np.uint8)  # whose strides count values
        self.parameters.append(Parameter(own, tensor.shape, trains))
        view = np.moveaxis(tensor, 1, -1) if tensor.ndim > 1 else tensor
        return Use(self.parameters[-1], view.shape, view.strides)

    def conv(self, name: str, norm: str, stride: int = 1, relu: bool = True) -> list[Layer]:
        weight = self.take(f"{name}.weight")
        filters, _, size, _ = weight.parameter.shape
        learned = self.take(f"{norm}.weight"), self.take(f"{norm}.bias")
        mean, variance = (self.take(f"{norm}.running_{part}", False) for part in ("mean", "var"))
        if f"{norm}.num_batches_tracked" in self.left:
            self.take(f"{norm}.num_batches_tracked", trains=False)
        layers: list[Layer] = [
            Conv(filters, size, stride, size // 2, relu=False, names=Names(weight)),
            Scale(names=Names(*learned, mean, variance, _EPSILON)),
        ]
        return [*layers, Activation("relu")] if relu else layers

    def stem(self) -> list[Layer]:
        deep = ("conv1.0", "conv1.1", 2), ("conv1.3", "conv1.4", 1), ("conv1.6", "bn1", 1)
        convs = [("conv1", "bn1", 2)] if self.has("conv1") else deep
        return [*(Block(self.conv(*each)) for each in convs), MaxPool(3, 2, 1)]

    def block(self, name: str, stride: int, strides_first: bool) -> Residual:
        count = 2 + self.has(f"{name}.conv3")
        strided = 1 if count == 2 or strides_first else 2
        body: list[Layer] = []
        for k in range(1, count + 1):
            own_stride = stride if k == strided else 1
            body += self.conv(f"{name}.conv{k}", f"{name}.bn{k}", own_stride, relu=k < count)
        down = f"{name}.downsample"
        shortcut: list[Layer] = []
        if self.has(f"{down}.0"):
            shortcut = self.conv(f"{down}.0", f"{down}.1", stride, relu=False)
        elif self.has(f"{down}.1"):
            if stride > 1:
                shortcut.append(AvgPool(stride, ceil_mode=True, count_include_pad=False))
            shortcut += self.conv(f"{down}.1", f"{down}.2", relu=False)
        return Residual(body, shortcut)


def convert(
    config: dict[str, Any], tensors: dict[str, np.ndarray], shape: Shape
) -> tuple[Network, np.ndarray]:
    names = {_as_timm_names_it(name) if is_microsofts(config) else name: name for name in tensors}
    reader = _Reader(tensors, names)
    layers = reader.stem()
    blocks = {
        tuple(map(int, found.groups()))
        for name in names
        if (found := re.match(r"layer(\d+)\.(\d+)\.", name))
    }
    for stage, block in sorted(blocks):
        halves = block == 0 and (stage > 1 or config.get("downsample_in_first_stage"))
        strides_first = bool(config.get("downsample_in_bottleneck"))
        layers.append(reader.block(f"layer{stage}.{block}", 2 if halves else 1, strides_first))
    layers.append(GlobalAvgPool())
    if reader.has("fc", 2):
        weight, bias = reader.take("fc.weight"), reader.take("fc.bias")
        head = Dense(bias.size, relu=False, names=Names(weight, bias))
    else:  # it was saved without its output layer
        head, constant = heads.identity(
            np.arange(Network(shape, [*layers, Dense(1)]).nodes[-1].depth)
        )
        tensors = tensors | constant
    if reader.left:
        raise ValueError(f"it has a tensor {min(reader.left.values())}, which no plain ResNet has")
    net = Network(shape, [*layers, head], reader.parameters)
    theta = net.theta_of(tensors, np.float32)
    if not np.isfinite(theta).all():
        raise ValueError("it has weights that are not finite")
    return net, theta
