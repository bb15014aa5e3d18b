"""What a pretrained network's configuration says of its input: its size and its normalisation.

Its crop is not taken. That was chosen for ImageNet's photos, whose subject is in the middle.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.preprocessing import Preprocessing
from ..data.reading import INTERPOLATIONS
from ..nn.network import image_shape
from ..nn.nodes import Shape
from ..support import checks

Inputs = tuple[Shape, Any, Any]  # with each channel's mean and deviation
_IMAGENET: dict[str, Any] = {
    "input_size": (3, 224, 224),
    "mean": (0.485, 0.456, 0.406),
    "std": (0.229, 0.224, 0.225),
}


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


def normalisation(shape: Shape, mean: Any, deviation: Any) -> Preprocessing:
    """Grey photos get the mean over the colours."""
    if shape[2] == 1:
        mean, deviation = np.mean(mean), np.mean(deviation)
    is_sound = np.isfinite(mean).all() and (np.asarray(deviation) > 0).all()
    if not is_sound or not {np.size(mean), np.size(deviation)} <= {1, shape[2]}:
        raise ValueError(
            f"the mean {mean} and the deviation {deviation} cannot normalise {shape[2]} channels; "
            "give a module preprocess='none' or 'scale'"
        )
    return Preprocessing.for_photos(shape, mean, deviation)


def inputs(config: dict[str, Any]) -> tuple[Shape, Preprocessing]:
    if "preprocessor" in config:
        found = _of_transformers(config["preprocessor"], config.get("num_channels", 3))
    else:
        found = _of_timm(config.get("pretrained_cfg", config))
    shape = image_shape("its input size", found[0])
    return shape, normalisation(shape, *found[1:])


def of_module(module: object) -> tuple[Inputs, str | None]:
    """With its interpolation. What its `pretrained_cfg` leaves open is as for ImageNet."""
    wrapped = getattr(module, "_modules", {}).get("module")  # as DataParallel holds it
    own = getattr(module, "pretrained_cfg", None) or getattr(wrapped, "pretrained_cfg", None) or {}
    entries = own.items() if isinstance(own, Mapping) else vars(own).items()
    settings = _IMAGENET | {name: value for name, value in entries if value is not None}
    if (interpolation := settings.get("interpolation")) is not None:
        checks.one_of("the interpolation of pretrained_cfg", interpolation, INTERPOLATIONS)
    return _of_timm(settings), interpolation
