"""Checks a set of images, as users hand it over."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..nn.lowering import describe_shape
from ..nn.nodes import Shape
from ..support.arrays import Array, as_real_array, at_home, extremes, spans, to_host
from .sources import ImageSource

_CHECK_CHUNK = 1024


def refuse_channels_first(name: str, shape: tuple[int, ...], expected: Shape | None) -> None:
    """Without an expected shape, a few rows of many channels are taken for this mistake."""
    first, height, width = shape
    if (height, width, first) == expected or (expected is None and first <= 4 < min(height, width)):
        raise ValueError(
            f"{name} has images of {describe_shape(shape)}, which look channels-first; "
            f"use {name}.transpose(0, 2, 3, 1), for a PyTorch tensor {name}.permute(0, 2, 3, 1), "
            "or for a NumPy file --channel-order chw"
        )


def refuse_one_image(name: str, shape: tuple[int, ...], expected: Shape) -> None:
    """Three axes are a batch of grey images, unless the last is as short as one of channels."""
    if shape[1:] != expected[:2] and (shape == expected or shape[2] <= 4 < min(expected[:2])):
        raise ValueError(
            f"{name} has shape {shape}, which looks like one image with no batch axis; "
            f"pass {name}[None]"
        )


def check_finite(name: str, images: Array, dtype: Any, numbers: Sequence[int] = ()) -> None:
    """`numbers` are those that a user knows the images by, if not their places."""
    if images.dtype.kind != "f" or images.size == 0:
        return
    # A quarter, so that the range of an image is finite too.
    largest = float(np.finfo(dtype).max) / 4
    if all(abs(end) <= largest for end in extremes(images)):
        return
    for span in spans(len(images), _CHECK_CHUNK):
        part = to_host(images[span]).astype(np.float64)
        wrong = np.argwhere(~(np.abs(part) <= largest))
        if len(wrong):
            value = part[tuple(wrong[0])]
            what = f"{value:g}, too large for {np.dtype(dtype)},"
            what = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else what
            image = (numbers or range(len(images)))[span.start + wrong[0][0]]
            raise ValueError(
                f"{name} has {what} in image {image}; remove that image or replace the value"
            )


def check_images(
    name: str, values: Any, expected: Shape | None, dtype: Any, any_size: bool = False
) -> Array:
    """`values` as (images, height, width, channels), where they are and in their own dtype.

    With `any_size`, images that are not flat rows may be of another size than is expected.
    """
    if isinstance(values, ImageSource):  # which its maker has checked
        return values
    images = as_real_array(name, values)
    if images.ndim == 2 and expected is not None and images.shape[1] == np.prod(expected):
        with at_home(images):
            images = images.reshape(len(images), *expected)
    if images.ndim not in (3, 4):
        wanted = f"; the network takes {describe_shape(expected)}" if expected else ""
        raise ValueError(
            f"{name} must be (images, height, width) or (images, height, width, channels), "
            f"not of shape {images.shape}{wanted}. Reshape your data, or for flat "
            "rows give an input_shape"
        )
    if images.ndim == 3:
        if expected is not None:
            refuse_one_image(name, images.shape, expected)
        images = images[..., None]
    elif images.shape[1:] != expected:
        refuse_channels_first(name, images.shape[1:], None if any_size else expected)
    if expected is not None and images.shape[1:] != expected and not any_size:
        raise ValueError(
            f"{name} has images of {describe_shape(images.shape[1:])}, "
            f"but the network takes {describe_shape(expected)}"
        )
    if 0 in images.shape[1:]:
        raise ValueError(f"{name} has images of {describe_shape(images.shape[1:])}, with no pixels")
    check_finite(name, images, dtype)
    return images
