"""TIFF files, whose depths, planes and bands Pillow would not keep."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...data.pixel_range import BYTE, Levels, PixelRange
from .bands import Bands, upright
from .base import check_size
from .files import Refusal, parsing

MARKS = b"II*\0", b"II+\0", b"MM\0*", b"MM\0+"
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2
_PREMULTIPLIED_ALPHA, _ALPHA = 1, 2
_THUMBNAIL_OR_MASK = 0b101
_ORIENTATION = 274

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # damage is reported as an error


@contextmanager
def only_page(stream: Any) -> Iterator[Any]:
    import tifffile

    with parsing("TIFF image"), tifffile.TiffFile(stream) as tiff:
        first: list[Any] = [tiff.pages.get(number) for number in range(min(len(tiff.pages), 64))]
        pages = [page for page in first if not page.subfiletype & _THUMBNAIL_OR_MASK]
        page: Any = pages[0] if pages else tiff.pages.first
        # ImageJ writes a long stack as one page with the others' pixels after it.
        stacked = tiff.is_imagej and (tiff.imagej_metadata or {}).get("images", 1) > 1
        if len(pages) > 1 or page.imagedepth > 1 or stacked:
            raise Refusal(
                "it has several pages, which may be images or channels; save each image as one "
                "page, with its channels as bands"
            )
        check_size((1, *page.shape), page.dtype.itemsize)
        check_size((1, *page.chunks), page.dtype.itemsize)
        yield page


def needs_pillow(page: Any) -> bool:
    """For palettes and for colour spaces other than RGB."""
    return page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB)


def _alpha(page: Any) -> int | None:
    """Its kind, if the last band is one."""
    colours = 3 if page.photometric == _RGB else 1
    is_alpha = tuple(page.extrasamples) in ((_PREMULTIPLIED_ALPHA,), (_ALPHA,))
    return page.extrasamples[0] if is_alpha and page.samplesperpixel == colours + 1 else None


def shape(page: Any) -> tuple[int, int, int]:
    sides = page.imagelength, page.imagewidth
    height, width = sides[::-1] if page.tags.valueof(_ORIENTATION, 1) in (5, 6, 7, 8) else sides
    return height, width, page.samplesperpixel - 1 if _alpha(page) else page.samplesperpixel


def _white(page: Any, values: np.ndarray) -> float:
    """The most that the type holds; for floats, what the values suggest."""
    if values.dtype.kind == "f":
        return Levels.of(values).claimed().white
    bits = page.bitspersample - 1 if values.dtype.kind == "i" else page.bitspersample
    return 2.0**bits - 1


def stated_range(page: Any) -> PixelRange | None:
    """None for 16 bits too, which often hold fewer."""
    is_stated = page.dtype.kind in "bu" and page.bitspersample < 16
    return PixelRange(0.0, 2.0**page.bitspersample - 1) if is_stated else None


def bands(page: Any) -> Bands:
    planes, _, height, width, samples = page.shaped
    values = page.asarray(maxworkers=1).reshape(planes, height, width, samples)
    values = np.moveaxis(values, 0, -1).reshape(height, width, -1)
    values = upright(values, page.tags.valueof(_ORIENTATION, 1))
    if values.dtype.kind == "c":
        raise Refusal("it holds complex numbers")
    colours = values
    alpha = None
    if kind := _alpha(page):
        colours = values[..., :-1]
        alpha = values[..., -1:].astype(np.float64) * BYTE / _white(page, values[..., -1:])
    if page.photometric == _WHITE_IS_ZERO:
        colours = _white(page, colours) - colours.astype(np.float64)
    if alpha is not None and kind == _PREMULTIPLIED_ALPHA:
        colours = colours * (BYTE / np.where(alpha > 0, alpha, BYTE))
    return Bands(colours, alpha, values.dtype, stated_range(page))
