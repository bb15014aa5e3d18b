"""Brings images to a size: stretched, or scaled and then cropped about their centre."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..data.pixel_range import BYTE, Measured, PixelRange
from ..data.reading import INTERPOLATIONS, Geometry, Reading
from ..data.sources import ImageSource
from ..nn.lowering import describe_shape
from ..nn.nodes import Shape
from ..support import machine, progress, threads
from ..support.arrays import Array, spans, to_host
from ..support.spill import large_array

NEARLY_WHOLE = 0.05  # of a level; bytes that were widened to 12 bits are within 0.032
_IMAGES_AT_ONCE = 16
_MOST_ENLARGED = 2**22  # pixels; of a longer strip, only the part that is kept is resized


def _resized_then_cropped(image: Any, target: tuple[int, int], geometry: Geometry) -> Any:
    """Sizes and places are rounded as torchvision and timm round them."""
    method = INTERPOLATIONS.index(geometry.method)
    width, height = (math.floor(side / (geometry.crop_share or 1)) for side in target)
    if geometry.resize == "crop" and width * image.height >= height * image.width:
        height = width * image.height // image.width
    elif geometry.resize == "crop":
        width = height * image.width // image.height
    left = round((width - target[0]) / 2)
    top = round((height - target[1]) / 2)
    box = left, top, left + target[0], top + target[1]
    if width * height <= _MOST_ENLARGED:
        return image.resize((width, height), method).crop(box)
    steps = (image.width / width, image.height / height) * 2
    return image.resize(
        target, method, [edge * step for edge, step in zip(box, steps, strict=True)]
    )


def resized_picture(image: Any, shape: Shape, geometry: Geometry) -> Any:
    """Of Pillow's. One that has the size already is taken as it is."""
    from PIL import ImageOps

    size = shape[1], shape[0]
    if image.size == size:
        return image
    if geometry.resize == "crop" and geometry.crop_share is None:
        return ImageOps.fit(image, size, INTERPOLATIONS.index(geometry.method))
    return _resized_then_cropped(image, size, geometry)


def goes_down_first() -> bool:
    """Whether this Pillow resizes the height first, where that loses over twice as many pixels as
    the width. Older ones begin with the width, and so round otherwise."""
    from PIL import Image

    tall = Image.fromarray(np.random.default_rng(0).integers(0, 256, (40, 12), np.uint8))
    return tall.resize((10, 10)) == tall.resize((12, 10)).resize((10, 10))


def _as_bytes(values: np.ndarray, pixel_range: PixelRange) -> np.ndarray | None:
    """If they are bytes that were only brought to that range."""
    levels = (values - np.float32(pixel_range.black)) * np.float32(BYTE / pixel_range.span)
    whole = np.rint(levels)
    fits = whole.min() >= 0 and 1 < whole.max() <= BYTE
    return whole.astype(np.uint8) if fits and abs(levels - whole).max() <= NEARLY_WHOLE else None


def resized(
    values: np.ndarray, shape: Shape, geometry: Geometry, pixel_range: PixelRange | None = None
) -> np.ndarray:
    """One image of any number of bands. Bytes stay bytes, and the rest become float32.

    Pillow rounds bytes, which moves a deep network's probabilities by several points. So given its
    range, a photo that was bytes once is rounded just as they are.
    """
    from PIL import Image

    if pixel_range and values.dtype != np.uint8:
        original = _as_bytes(values, pixel_range)
        if original is not None:
            level = np.float32(pixel_range.span / BYTE)
            return resized(original, shape, geometry) * level + np.float32(pixel_range.black)
    bands = np.moveaxis(values if values.dtype == np.uint8 else values.astype(np.float32), 2, 0)
    pictures = (Image.fromarray(np.ascontiguousarray(band)) for band in bands)
    return np.stack([resized_picture(picture, shape, geometry) for picture in pictures], axis=2)


class Resized(ImageSource):
    """Images that are resized as they are taken. Grey ones are repeated over the channels."""

    def __init__(
        self,
        name: str,
        images: Array,
        shape: Shape,
        geometry: Geometry,
        pixel_range: PixelRange | None,
    ) -> None:
        if images.shape[3] not in (1, shape[2]):
            raise ValueError(
                f"{name} has images of {describe_shape(images.shape[1:])}, but the network takes "
                f"{shape[2]} channels"
            )
        self._images = images
        self._resize = lambda image: resized(image, shape, geometry, pixel_range)
        self.shape = (len(images), *shape)
        self.dtype = np.dtype(np.uint8 if images.dtype == np.uint8 else np.float32)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        assert isinstance(rows, slice)
        first, end, _ = rows.indices(len(self))
        with progress.uncounted():
            return self._fill(np.empty((end - first, *self.shape[1:]), self.dtype), first)

    def _fill(self, result: np.ndarray, first: int) -> np.ndarray:
        for span in progress.through(spans(len(result), _IMAGES_AT_ONCE)):
            images = to_host(self._images[first + span.start : first + span.stop])
            result[span] = threads.each(self._resize, list(images), machine.thread_count())
        return result

    def whole(self, most_bytes: float) -> np.ndarray:
        """In a file, if it is larger than that."""
        with progress.job("resizing", total=len(self)):
            return self._fill(large_array(self.shape, self.dtype, most_bytes), 0)


class ReadImages(np.ndarray):
    """An array that remembers how `read_dataset` scaled and resized its photos, even when it is
    passed on without its labels, or a part of it is. A model that is fitted on it reads alike."""

    read_as = Reading()
    sides: tuple[int, ...] = ()  # that the images were brought to
    has_values_as_read = False  # from 0 to 255, as no arithmetic has changed them
    measured: Measured | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.read_as = getattr(source, "read_as", self.read_as)
        self.sides = getattr(source, "sides", ())
        self.has_values_as_read = getattr(source, "has_values_as_read", False)
        self.measured = getattr(source, "measured", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is no longer a set of images is a plain array or number."""
        if array.ndim > 2:
            result: Any = super().__array_wrap__(array, context, return_scalar)
            result.has_values_as_read = False
            return result
        return np.asarray(array)[()] if array.ndim == 0 else np.asarray(array)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    @classmethod
    def of(
        cls, images: np.ndarray, reading: Reading, is_to_255: bool, measured: Measured | None
    ) -> np.ndarray:
        """A plain array if there is nothing to remember."""
        read_as = Reading().with_photos_as_in(reading)
        if read_as == Reading():
            return images
        marked = images.view(cls)
        marked.read_as = read_as
        marked.sides = images.shape[1:3]
        marked.has_values_as_read = is_to_255
        marked.measured = measured
        return marked


def reading_of(images: object) -> Reading:
    if not isinstance(images, ReadImages):
        return Reading()
    is_as_read = images.shape[1:3] == images.sides
    return images.read_as if is_as_read else images.read_as.with_geometry(None)
