"""Networks by name, each without its output layer."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .layers import (
    Activation,
    BatchNorm,
    Conv,
    Dense,
    GlobalAvgPool,
    Layer,
    MaxPool,
    Residual,
    Whiten,
)
from .nodes import Shape

_AIRNET_LEAST_SIDE = 16


def _cnn(*convs: tuple[int, int, int]) -> list[Layer]:
    return [Conv(filters, size, pool=pool) for filters, size, pool in convs]


def _vgg(*repeats: int) -> list[Layer]:
    blocks = zip((64, 128, 256, 512, 512), repeats, strict=True)
    convs = [Conv(f, 3, pool=2 if k == n - 1 else 1) for f, n in blocks for k in range(n)]
    return [*convs, Dense(4096), Dense(4096)]


def _resnet(*repeats: int, bottleneck: bool = False) -> list[Layer]:
    """He and others (2016), with a bottleneck's stride on its 3x3 filter, as torchvision has it."""
    layers: list[Layer] = [Conv(64, 7, 2, 3), MaxPool(3, 2, 1)]
    channels = 64
    for stage, count in enumerate(repeats):
        for block in range(count):
            width, stride = 64 << stage, 2 if stage and not block else 1
            out = 4 * width if bottleneck else width
            body = [Conv(width, 1, 1, 0)] * bottleneck + [Conv(width, 3, stride, 1)]
            body.append(
                Conv(out, 1, 1, 0, relu=False) if bottleneck else Conv(out, 3, 1, 1, relu=False)
            )
            projects = stride > 1 or out != channels
            layers.append(Residual(body, [Conv(out, 1, stride, 0, relu=False)] * projects))
            channels = out
    return [*layers, GlobalAvgPool()]


def _resnet9() -> list[Layer]:
    """For small colour images. It ends in a small pool, as K-FAC takes shorter steps under a global
    mean."""

    def stage(filters: int) -> list[Layer]:
        body = [Conv(filters, 3), Conv(filters, 3, relu=False)]
        return [Conv(filters, 3, pool=2), Residual(body)]

    return [Conv(48, 3), *stage(96), Conv(192, 3, pool=2), *stage(384), MaxPool(2)]


def _airnet(stages: tuple[tuple[int, ...], ...], pooled_size: int, shape: Shape) -> list[Layer]:
    """After Jordan (2024). The first layer of a stage is pooled, and the network ends in each
    channel's maximum over the whole image.

    Under the pools, 2x2 filters take less than half the work of his 3x3 ones. A narrow network
    gains more from the width that this buys than it loses, and a wide one does not. So it does from
    a first stage of one layer.
    """
    if min(shape[:2]) < _AIRNET_LEAST_SIDE:
        side = _AIRNET_LEAST_SIDE
        raise ValueError(
            f"an airnet needs images of {side}x{side} or more, not {shape[0]}x{shape[1]}; "
            "enlarge them, or take cnn3"
        )
    layers: list[Layer] = [Whiten(), Activation("gelu")]
    height, width = shape[0] - 1, shape[1] - 1
    padding = (pooled_size - 1) // 2
    lost = pooled_size - 1 - 2 * padding
    for filters, *later in stages:
        pooled = Conv(filters, pooled_size, padding=padding, pool=2, relu=False, identity=True)
        for conv in pooled, *(Conv(each, 3, relu=False, identity=True) for each in later):
            layers += [conv, BatchNorm(), Activation("gelu")]
        height, width = (height - lost) // 2, (width - lost) // 2
    return [*layers, MaxPool((height, width))]


_FOR_ANY_SHAPE = {
    "cnn3": _cnn((32, 5, 2), (64, 3, 2), (64, 3, 2)),
    "cnn5": _cnn((32, 5, 2), (32, 3, 1), (64, 3, 2), (64, 3, 1), (128, 3, 2)),
    "cnn6": _cnn((32, 5, 1), (32, 3, 2), (64, 3, 1), (64, 3, 2), (64, 3, 1), (128, 3, 2)),
    "vgg11": _vgg(1, 1, 2, 2, 2),
    "vgg13": _vgg(2, 2, 2, 2, 2),
    "vgg16": _vgg(2, 2, 3, 3, 3),
    "vgg19": _vgg(2, 2, 4, 4, 4),
    "resnet9": _resnet9(),
    "resnet18": _resnet(2, 2, 2, 2),
    "resnet34": _resnet(3, 4, 6, 3),
    "resnet50": _resnet(3, 4, 6, 3, bottleneck=True),
}
PRESETS: dict[str, Callable[[Shape], list[Layer]]] = {
    **{name: partial(lambda own, _: own, layers) for name, layers in _FOR_ANY_SHAPE.items()},
    "airnet": partial(_airnet, ((64, 64), (256, 256), (256, 256)), 3),
    "airnet-narrow": partial(_airnet, ((32,), (96, 96), (160, 160)), 2),
}
