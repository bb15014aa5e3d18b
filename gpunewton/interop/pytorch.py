"""Networks to and from PyTorch, whose layout is channels-first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..io.model import Model
from ..nn.network import Conv, Dense, Network, image_shape


def to_module(model: Model) -> Any:
    import torch
    from torch import nn

    from .torch_layers import ChannelsLastFlatten, Preprocess

    net = model.network
    dtype = torch.tensor(model.theta[:1]).dtype
    modules: list[Any] = [Preprocess(net.input_shape, model.preprocessing, dtype)]
    for layer, stage, (weights, bias) in zip(
        net.layers, net.stages, net.unpack(model.theta), strict=True
    ):
        own: Any
        if isinstance(layer, Conv):
            uneven = layer.padding == "same" and layer.size % 2 == 0
            if uneven:
                modules.append(nn.ZeroPad2d((stage.pad, stage.pad + 1) * 2))
            own = nn.Conv2d(
                stage.channels,
                stage.filters,
                stage.size,
                stage.stride,
                0 if uneven else stage.pad,
                device="meta",
            )
            weights = weights.transpose(0, 3, 1, 2)
        else:
            if stage.index == 0 or not net.stages[stage.index - 1].dense:
                modules.append(ChannelsLastFlatten())
            own = nn.Linear(stage.channels, stage.filters, device="meta")
        own.weight, own.bias = (nn.Parameter(torch.tensor(part.copy())) for part in (weights, bias))
        modules += [own, *[nn.ReLU()] * stage.relu, *[nn.MaxPool2d(stage.pool)] * (stage.pool > 1)]
    return nn.Sequential(*modules).eval()


def _leaves(module: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    from torch import nn

    if type(module) is nn.Sequential:
        # Not named_children, which lists a module that is used twice only once.
        for key, child in module._modules.items():
            yield from _leaves(child, f"{name}.{key}".lstrip("."))
    elif type(module) not in (nn.Identity, nn.Dropout, nn.Dropout2d):
        yield name, module


def _square(what: str, value: Any) -> int:
    sides = set(value) if isinstance(value, tuple | list) else {value}
    if len(sides) > 1:
        raise ValueError(f"its {what} is not square")
    return int(sides.pop())


def _conv(module: Any) -> Conv:
    if (
        module.groups != 1
        or _square("dilation", module.dilation) != 1
        or module.padding_mode != "zeros"
    ):
        raise ValueError("it has groups, dilation, or padding that is not zeros")
    padding = 0 if module.padding == "valid" else module.padding
    return Conv(
        module.out_channels,
        _square("kernel", module.kernel_size),
        _square("stride", module.stride),
        padding if padding == "same" else _square("padding", padding),
    )


def _pool(module: Any) -> int:
    size = _square("kernel", module.kernel_size)
    plain = _square("padding", module.padding) == 0 and _square("dilation", module.dilation) == 1
    if _square("stride", module.stride) != size or not plain or module.ceil_mode:
        raise ValueError(
            "pooling must have its size as stride, and no padding, dilation or ceil_mode"
        )
    return size


class _Translation:
    """Takes PyTorch's modules one by one, and refuses any that would change the function."""

    def __init__(self) -> None:
        self.layers: list[Conv | Dense] = []
        self.sources: list[tuple[str, Any]] = []
        self.rectified, self._flat = True, False

    def add(self, name: str, module: Any) -> None:
        from torch import nn

        kind, last = type(module), self.layers[-1] if self.layers else None
        if kind in (nn.Conv2d, nn.Linear):
            if not self.rectified:
                raise ValueError("the layer before it has no ReLU")
            if (kind is nn.Linear) != (self._flat or (kind is nn.Linear and last is None)):
                raise ValueError(
                    "a Flatten must stand between the convolutions and the Linear layers"
                )
            self._flat = kind is nn.Linear
            self.layers.append(Dense(module.out_features) if self._flat else _conv(module))
            self.sources.append((name, module))
            self.rectified = False
        elif kind is nn.ReLU and last is not None:
            self.rectified = True
        elif kind is nn.MaxPool2d and isinstance(last, Conv) and not self._flat:
            self.layers[-1] = replace(last, pool=last.pool * _pool(module))
        elif kind is nn.Flatten and (module.start_dim, module.end_dim) == (1, -1):
            self._flat = True
        else:
            raise ValueError(
                "a network is Conv2d, ReLU and MaxPool2d, then Flatten, Linear and ReLU"
            )


def from_torch(sequential: Any, input_shape: Sequence[int]) -> tuple[Network, np.ndarray]:
    """`(net, theta)` for a `torch.nn.Sequential`, as it computes in evaluation mode.

    `input_shape` is (height, width, channels), and `net` takes its images channels-last.
    """
    shape, found = image_shape("input_shape", input_shape), _Translation()
    for name, module in _leaves(sequential):
        try:
            found.add(name, module)
        except ValueError as error:
            described = type(module).__name__ if not name else f"layer {name}, {module}"
            raise ValueError(f"cannot take {described}: {error}") from None
    if found.rectified or not isinstance(found.layers[-1], Dense):
        raise ValueError("the module must end in a Linear layer, with no ReLU after it")
    net = Network(shape, found.layers)

    parameters = []
    for stage, (name, module) in zip(net.stages, found.sources, strict=True):
        weights = module.weight.detach().cpu().double().numpy()
        bias = (
            np.zeros(stage.filters)
            if module.bias is None
            else module.bias.detach().cpu().double().numpy()
        )
        if weights.shape[1] != stage.channels:
            raise ValueError(
                f"layer {name}, {module}, gets {stage.channels} inputs from an input_shape of "
                f"{net.input_shape}, which must be (height, width, channels)"
            )
        if stage.dense:
            weights = weights.reshape(stage.filters, shape[2], *shape[:2])
        weights = weights.transpose(0, 2, 3, 1)
        parameters.append((weights.reshape(stage.filters, -1) if stage.dense else weights, bias))
        shape = (stage.out_height, stage.out_width, stage.filters)
    return net, net.pack(parameters)
