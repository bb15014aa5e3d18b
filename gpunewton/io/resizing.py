"""Brings images to a size: stretched, or scaled and then cropped about their centre."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..nn.lowering import describe_shape
from ..nn.nodes import Shape
from ..support import machine, progress, threads
from ..support.arrays import Array, spans, to_host
from ..support.spill import large_array


def resized_picture(image: Any, shape: Shape, how: str) -> Any:
    """Of Pillow's."""
    from PIL import Image, ImageOps

    if image.size == (size := (shape[1], shape[0])):
        return image
    if how == "crop":
        return ImageOps.fit(image, size, Image.Resampling.BICUBIC)
    return image.resize(size, Image.Resampling.BILINEAR)


def resized(values: np.ndarray, shape: Shape, how: str) -> np.ndarray:
    """One image of any number of bands. Bytes stay bytes, and the rest become float32."""
    from PIL import Image

    bands = np.moveaxis(values if values.dtype == np.uint8 else values.astype(np.float32), 2, 0)
    return np.stack(
        [resized_picture(Image.fromarray(np.ascontiguousarray(b)), shape, how) for b in bands],
        axis=2,
    )


def cropped_to(images: Array, shape: Shape) -> np.ndarray:
    """Grey ones are repeated over the channels."""
    if images.shape[3] not in (1, shape[2]):
        raise ValueError(
            f"X has images of {describe_shape(images.shape[1:])}, but the network takes "
            f"{shape[2]} channels"
        )
    result = large_array(
        (len(images), *shape), np.uint8 if images.dtype == np.uint8 else np.float32
    )
    with progress.job("resizing"):
        for span in progress.through(spans(len(images), 64)):
            own = list(to_host(images[span]))
            result[span] = threads.each(
                lambda image: resized(image, shape, "crop"), own, machine.thread_count()
            )
    return result
