"""Decodes one image file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...data.pixel_range import BYTES, DEEP, Claim, Levels, PixelRange
from ...data.reading import Reading
from ...nn.nodes import Shape
from ..resizing import resized, resized_picture
from . import foreign, tiff, transparency
from .bands import Bands, GroundFinder, upright
from .base import check_size, narrow
from .files import File, Refusal, needing, parsing

# Only these decoders run: some of Pillow's others start outside programs.
_FORMATS = ["PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM", "AVIF"]
_HEIF = rb".{4}ftyp(hei[cxms]|hev[cx]|mif1|msf1)"
MAGIC = re.compile(
    rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|II[*+]\0|MM\0[*+]|RIFF.{4}WEBP|GIF8|P[56]\s|.{4}ftypavi[fs]|"
    + _HEIF,
    re.S,
)
_MAY_BE_DEEP = re.compile(rb"\x89PNG.{20}\x10|II[*+]\0|MM\0[*+]|P[2356f]\s", re.S)
_ORIENTATION = 0x0112


def _formats(head: bytes) -> list[str]:
    if not re.match(_HEIF, head, re.S) or b"avif" in head[8:32]:
        return _FORMATS
    with needing("pillow-heif", "HEIC photos"):
        import pillow_heif
    pillow_heif.register_heif_opener()
    return ["HEIF"]


@contextmanager
def _opened(file: File) -> Iterator[tuple[Any, Any]]:
    """Pillow's image with its stream, or None with tifffile's page."""
    from PIL import Image

    with file.raw() as stream:
        head = stream.read(32)
        stream.seek(0)
        if head.startswith(tiff.MARKS):
            with tiff.only_page(stream) as page:
                if not tiff.needs_pillow(page):
                    yield None, page
                    return
            stream.seek(0)
        formats = _formats(head)
        try:
            image = Image.open(stream, formats=formats)
        except Image.DecompressionBombError as error:
            raise ValueError(f"it is too large: {error}") from None
        except Exception:  # Pillow's plugins raise many kinds
            problem = (
                foreign.describe(file) or "truncated or corrupt, or not an image that can be read"
            )
            raise ValueError(f"it is {problem}") from None
        check_size((1, image.height, image.width), 1)
        with parsing("image"):
            yield image, stream


def _is_grey(image: Any) -> bool:
    if image.mode in ("P", "PA"):
        return bool(np.ptp(np.asarray(image.convert("RGBA"))[..., :3], axis=2).max() == 0)
    if image.format == "PNG" and "LA;16" in str(image.tile):
        return True
    return image.mode in ("1", "L", "LA", "La", "F") or image.mode.startswith("I")


def _orientation(image: Any) -> int:
    """Notes that cannot be read say nothing against the pixels."""
    try:
        return int(image.getexif().get(_ORIENTATION, 1))
    except Exception:  # Pillow's parser raises many kinds
        return 1


def _upright(image: Any) -> Any:
    """Pillow's `exif_transpose` also writes the notes anew, and fails on any odd entry."""
    from PIL import Image

    image.load()  # which turns a TIFF file itself
    turns = {
        2: Image.Transpose.FLIP_LEFT_RIGHT,
        3: Image.Transpose.ROTATE_180,
        4: Image.Transpose.FLIP_TOP_BOTTOM,
        5: Image.Transpose.TRANSPOSE,
        6: Image.Transpose.ROTATE_270,
        7: Image.Transpose.TRANSVERSE,
        8: Image.Transpose.ROTATE_90,
    }
    turn = turns.get(_orientation(image))
    return image if turn is None else image.transpose(turn)


def own_shape(file: File) -> Shape:
    with _opened(file) as (image, page):
        if image is None:
            return tiff.shape(page)
        channels = 1 if _is_grey(image) else 3
        width, height = (image if _orientation(image) == 1 else _upright(image)).size
        return height, width, channels


def _deep_png(stream: Any) -> np.ndarray:
    with needing("imagecodecs", "this 16-bit PNG"):
        import imagecodecs
    stream.seek(0)
    return np.asarray(imagecodecs.png_decode(stream.read()))


def _bands(image: Any, source: Any) -> Bands | None:
    """Of what `_opened` gives. None for a file of 8 bits, which Pillow reads without loss."""
    if image is None:
        return tiff.bands(source)
    tile: Any = image.tile[0] if image.tile else [None] * 4
    codec, _, offset, details = tile
    values: np.ndarray
    stated = None
    if image.mode == "F" or (image.mode.startswith("I") and not image.has_transparency_data):
        values = np.asarray(image, np.float32 if image.mode == "F" else np.uint16)
    elif image.format == "PNG" and ";16" in str(details):
        values = _deep_png(source)
    elif image.mode == "RGB" and codec == "ppm" and details[-1] > 255:
        source.seek(offset)
        values = np.frombuffer(source.read(6 * image.width * image.height), ">u2")
        values = values.reshape(image.height, image.width, 3)
        stated = PixelRange(0.0, float(details[-1]))
    else:
        return None
    values = upright(np.atleast_3d(values), _orientation(image))
    if values.shape[2] % 2:
        return Bands(values, None, values.dtype, stated)
    return Bands(values[..., :-1], values[..., -1:] / np.float32(257), values.dtype)


def open_levels(file: File) -> Levels | None:
    """None if its header says which value is white."""
    if not _MAY_BE_DEEP.match(file.magic):
        return None
    with _opened(file) as (image, source):
        if image is None and tiff.stated_range(source):
            return None
        bands = _bands(image, source)
        return None if bands is None or bands.stated else bands.levels()


def holds_floats(file: File) -> bool:
    if not _MAY_BE_DEEP.match(file.magic):
        return False
    with _opened(file) as (image, page):
        return bool(page.dtype.kind == "f" if image is None else image.mode == "F")


def _range_of(bands: Bands, reading: Reading) -> PixelRange:
    """It depends on no other file, but for those that the reading was measured on."""
    if bands.stated:
        return bands.stated
    is_whole = bands.dtype.kind != "f"
    if reading.float_white and not is_whole:
        return PixelRange(0.0, reading.float_white)
    if reading.decodes_plainly and is_whole:
        return PixelRange(0.0, DEEP) if bands.dtype.str.endswith("u2") else BYTES
    return bands.levels().claimed(Claim.of(known, is_whole) for known in reading.known_ranges)


def _opaque(image: Any, channels: int, ground: GroundFinder) -> Any:
    from PIL import Image

    if channels not in (1, 3, 4):
        raise Refusal(f"it can give 1, 3 or 4 channels, not {channels}")
    if image.has_transparency_data and channels != 4:
        image = image.convert("RGBA")
        opacity = np.asarray(image.getchannel("A"))
        if opacity.min() < 255:
            level = ground(np.asarray(image.convert("L")), opacity)
            image = Image.alpha_composite(Image.new("RGBA", image.size, (level,) * 3), image)
    return image.convert({1: "L", 3: "RGB", 4: "RGBA"}[channels])


def pixels(file: File, shape: Shape, reading: Reading) -> np.ndarray:
    """Upright, opaque unless four channels are wanted, and on the scale of 0 to 255. They are
    resized to `shape` just as an array of them would be, if the reading has a geometry."""
    geometry = reading.geometry
    ground = (lambda *_: transparency.WHITE) if reading.decodes_plainly else transparency.ground_for
    with _opened(file) as (image, source):
        if bands := _bands(image, source):
            values = narrow(bands.pixels(_range_of(bands, reading), shape[2], ground))
        else:
            if reading.decodes_plainly and reading.resize == "crop":
                image.draft(None, (2 * max(shape[:2]),) * 2)  # a JPEG, at down to an eighth
            image = _opaque(_upright(image), shape[2], ground)
            # With four channels, Pillow would weigh the colours by their opacity.
            if geometry and (shape[2] != 4 or reading.decodes_plainly):
                image = resized_picture(image, shape, geometry)
            values = np.atleast_3d(np.asarray(image))
        if geometry and values.shape[:2] != shape[:2]:
            rounded_on = None if reading.decodes_plainly else BYTES
            return narrow(resized(values, shape, geometry, rounded_on))
        return values
