"""What a published model's configuration says of its input: its size and its normalisation.

Its crop and its interpolation are not taken. They were chosen for ImageNet's photos, whose subject
is in the middle, and every model of ours sees the whole photo, resized in one way.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.preprocessing import Preprocessing
from ..nn.network import image_shape
from ..nn.nodes import Shape

Inputs = tuple[Shape, Any, Any]  # with each channel's mean and deviation


def _of_timm(settings: dict[str, Any]) -> Inputs:
    channels, height, width = settings["input_size"]
    return (height, width, channels), settings["mean"], settings["std"]


def _of_transformers(settings: dict[str, Any], channels: int) -> Inputs:
    factor = settings.get("rescale_factor", 1 / 255) if settings.get("do_rescale", True) else 1
    if not np.isclose(factor, 1 / 255):
        raise ValueError(f"it rescales pixels by {factor}, and only 1/255 is supported")
    size = settings["size"]
    side = size if isinstance(size, int) else size.get("shortest_edge")
    shape = (side, side, channels) if side else (size["height"], size["width"], channels)
    if not settings.get("do_normalize", True):
        return shape, 0.0, 1.0
    return shape, settings["image_mean"], settings["image_std"]


def inputs(config: dict[str, Any]) -> tuple[Shape, Preprocessing]:
    if "preprocessor" in config:
        found = _of_transformers(config["preprocessor"], config.get("num_channels", 3))
    else:
        found = _of_timm(config.get("pretrained_cfg", config))
    shape, mean, deviation = found
    if not np.isfinite(mean).all() or not (np.asarray(deviation) > 0).all():
        raise ValueError(f"its mean {mean} and deviation {deviation} cannot normalise an image")
    shape = image_shape("its input size", shape)
    return shape, Preprocessing.for_photos(shape, mean, deviation)
