"""From one item of a PyTorch data set to its image, channels last, and its target."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..nn.lowering import describe_shape
from ..nn.nodes import Shape
from ..support.arrays import as_real_array
from ..support.text import listed

IMAGE_KEYS = ("pixel_values", "image", "img", "images", "x", "input", "inputs", "data", "features")
TARGET_KEYS = ("label", "labels", "target", "targets", "y")
_PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "I", "I;16", "F")  # of Pillow's, whose values are levels
_MOST_CHANNELS = 4  # of a photo


class Item(NamedTuple):
    pixels: np.ndarray  # with its axes as they came
    is_picture: bool  # of Pillow's, whose channels are last
    target: np.ndarray | None  # None unless it is a label, a number or an array


def image_and_target(name: str, item: Any) -> tuple[Any, Any]:
    """What follows them in a tuple, such as an index or a path, is left out."""
    if isinstance(item, Mapping):
        if not (images := [item[key] for key in IMAGE_KEYS if key in item]):
            raise ValueError(
                f"the items of {name} have the keys {listed(list(item))}, and none is known to "
                "hold the image; call it 'image' and its target 'label', or give pairs"
            )
        return images[0], next((item[key] for key in TARGET_KEYS if key in item), None)
    if isinstance(item, tuple | list) and item:
        return item[0], item[1] if len(item) > 1 else None
    return item, None


def _untensored(values: Any) -> Any:
    torch = sys.modules["torch"]
    if isinstance(values, list | tuple):
        return [_untensored(each) for each in values]
    if not isinstance(values, torch.Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _target(given: Any) -> np.ndarray | None:
    try:
        target = np.array(_untensored(given))
    except ValueError:  # its parts differ in shape
        return None
    return None if target.dtype == object else target


def item_of(name: str, image: Any, target: Any) -> Item:
    """It is a copy, as a data set may fill one buffer again and again."""
    pillow = sys.modules.get("PIL.Image")
    is_picture = pillow is not None and isinstance(image, pillow.Image)
    if is_picture and image.mode not in _PLAIN_MODES:
        image = image.convert("L" if image.mode == "1" else "RGB")
    if image is None or isinstance(image, Mapping | str | bytes):
        raise ValueError(f"{name} is {image!r:.60}, and not a tensor, an array or a PIL image")
    return Item(as_real_array(name, _untensored(image)).copy(), is_picture, _target(target))


def channels_last(name: str, item: Item, expected: Shape | None) -> np.ndarray:
    """Channels come first, unless the network's shape or their number rules that out."""
    pixels = item.pixels
    shape = pixels.shape
    if pixels.ndim > 3:
        raise ValueError(
            f"{name} has the shape {shape}, but an item must be one image, (channels, height, "
            "width), and not a batch or a stack of views"
        )
    if item.is_picture:
        return pixels if pixels.ndim == 3 else pixels[..., None]
    if expected and pixels.size == math.prod(expected):
        height, width, channels = expected
        is_signal = height == 1 and shape == (channels, width)
        if pixels.ndim < 2 or height == width == 1 or is_signal:
            return pixels.reshape(channels, height, width).transpose(1, 2, 0)
    if pixels.ndim < 3:
        return pixels[..., None] if pixels.ndim == 2 else pixels.reshape(1, 1, -1)
    turned = pixels.transpose(1, 2, 0)
    looks_last = shape == expected or shape[2] <= _MOST_CHANNELS < min(shape[:2])
    return pixels if looks_last and turned.shape != expected else turned


class Form(NamedTuple):
    """What all the images of a set are brought to."""

    shape: Shape
    dtype: np.dtype
    is_networks: bool  # the shape; or else it is the first image's
    resize: Callable[[np.ndarray], np.ndarray] | None = None

    def applied(self, name: str, item: Item) -> np.ndarray:
        pixels = channels_last(name, item, self.shape if self.is_networks else None)
        if pixels.dtype != self.dtype and not pixels.dtype.kind == self.dtype.kind == "f":
            raise ValueError(
                f"{name} holds {pixels.dtype}, but the first image holds {self.dtype}, so their "
                "scales may differ; give all the same transform"
            )
        if pixels.shape == self.shape:
            return pixels
        if self.resize and pixels.size and pixels.shape[2] in (1, self.shape[2]):
            return self.resize(pixels)
        other = "the network takes" if self.is_networks else "the first is"
        raise ValueError(
            f"{name} is {describe_shape(pixels.shape)} (height, width, channels), but {other} "
            f"{describe_shape(self.shape)}; bring it to that in the data set's transform"
        )
