"""Decodes image files, on all cores."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...nn.nodes import Shape
from ...support import machine, progress, threads
from ...support.arrays import spans
from ...support.spill import large_array
from ..resizing import resized, resized_picture
from . import foreign, tiff
from .base import Dataset, Request, check_size, narrow
from .files import DataError, File, Refusal, blaming, parsing

# Only these decoders run: some of Pillow's others start outside programs.
_FORMATS = ["PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM", "AVIF"]
SUFFIXES = tuple(
    f".{end}"
    for end in [
        "png",
        "jpg",
        "jpeg",
        "bmp",
        "tif",
        "tiff",
        "webp",
        "gif",
        "pgm",
        "ppm",
        "avif",
        "heic",
        "heif",
    ]
)
_HEIF = rb".{4}ftyp(hei[cxms]|hev[cx]|mif1|msf1)"
_MAGIC = re.compile(
    rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|II[*+]\0|MM\0[*+]|RIFF.{4}WEBP|GIF8|P[56]\s|.{4}ftypavi[fs]|"
    + _HEIF,
    re.S,
)
_ORIENTATION = 0x0112
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_BATCH = 16  # files for each thread, between two reports of progress


def recognises(head: bytes) -> bool:
    return _MAGIC.match(head) is not None


def is_picture(file: File) -> bool:
    """By content, or by its ending, so that a damaged image is reported and not passed over."""
    if file.path.suffix.lower() in SUFFIXES:
        return True
    if file.stem.endswith(foreign.DISGUISED) or (file.source is None and not file.path.exists()):
        return False
    with blaming(file.path), file.raw() as stream:
        return recognises(stream.read(16))


def _formats(head: bytes) -> list[str]:
    if not re.match(_HEIF, head, re.S) or b"avif" in head[8:32]:
        return _FORMATS
    try:
        import pillow_heif
    except ImportError:
        raise Refusal(
            "reading HEIC photos needs the 'heif' extra: pip install pillow-heif"
        ) from None
    pillow_heif.register_heif_opener()
    return ["HEIF"]


@contextmanager
def _opened(file: File) -> Iterator[tuple[Any, Any]]:
    """Pillow's image with its stream, or None with tifffile's page."""
    from PIL import Image

    with blaming(file.path), file.raw() as stream:
        head = stream.read(32)
        stream.seek(0)
        if tiff.recognises(head):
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


def _own_shape(file: File) -> Shape:
    from PIL import ImageOps

    with _opened(file) as (image, page):
        if image is None:
            return tiff.shape(page)
        channels = 1 if _is_grey(image) else 3
        turned = image.getexif().get(_ORIENTATION, 1) != 1
        width, height = (ImageOps.exif_transpose(image) if turned else image).size
        return height, width, channels


def _survey(files: list[File]) -> Shape:
    """The size that all share, in colour if any is."""
    first, channels = _own_shape(files[0]), 1
    for file, shape in zip(files, map(_own_shape, files), strict=True):
        if shape[:2] != first[:2]:
            raise ValueError(
                f"its images differ in size: {files[0].path} is {first[0]}x{first[1]} and "
                f"{file.path} "
                f"is {shape[0]}x{shape[1]}; give --shape H W C to resize them (shape= in Python)"
            )
        channels = max(channels, shape[2])
    return first[0], first[1], channels


def _deep_colour(image: Any, stream: Any) -> np.ndarray | None:
    """The pixels of a colour file of over 8 bits, which Pillow would cut to 8."""
    if image.mode not in ("RGB", "RGBA") or image.format not in ("PNG", "PPM"):
        return None
    codec, _, offset, details = image.tile[0]
    if image.format == "PNG" and ";16" in str(details):
        import imagecodecs

        stream.seek(0)
        return np.atleast_3d(imagecodecs.png_decode(stream.read())).astype(np.float32) / 257
    if codec == "ppm" and details[-1] > 255:
        stream.seek(offset)
        values = np.frombuffer(stream.read(6 * image.width * image.height), ">u2")
        return values.reshape(image.height, image.width, 3) / np.float32(details[-1] / 255)
    return None


def _to_channels(values: np.ndarray, has_alpha: bool, channels: int) -> np.ndarray:
    alpha = values[..., -1:] if has_alpha else np.full((*values.shape[:2], 1), 255, values.dtype)
    bands = values[..., :-1] if has_alpha else values
    if has_alpha and channels != 4:
        bands = bands + (255 - bands) * (1 - alpha / 255)
    if bands.shape[2] == channels:
        return bands
    if bands.shape[2] not in (1, 3) or channels not in (1, 3, 4):
        raise Refusal(f"it has {bands.shape[2]} bands, which cannot be read as {channels} channels")
    if channels == 1:
        grey = bands @ _LUMA[:, None]
        return np.rint(grey) if values.dtype == np.uint8 else grey
    return np.concatenate([np.broadcast_to(bands, (*bands.shape[:2], 3)), alpha], 2)[..., :channels]


def _pixels(file: File, shape: Shape, request: Request) -> np.ndarray:
    """On the scale of 0 to 255 whatever the depth, and over white where it is transparent."""
    from PIL import Image, ImageOps

    channels, how = shape[2], request.choice("resize")
    with _opened(file) as (image, source):
        if image is None:
            values, has_alpha = tiff.pixels(source)
        elif (deep := _deep_colour(image, source)) is not None:
            values, has_alpha = deep, deep.shape[2] % 2 == 0
        elif image.mode == "F" or image.mode.startswith("I"):
            values = np.atleast_3d(np.asarray(ImageOps.exif_transpose(image), np.float32))
            values, has_alpha = values / (1 if image.mode == "F" else 257), False
        else:
            if channels not in (1, 3, 4):
                raise Refusal(f"it can give 1, 3 or 4 channels, not {channels}")
            if how == "crop":  # a JPEG can be decoded at a half, a quarter or an eighth of its size
                image.draft(None, (2 * max(shape[:2]),) * 2)
            ImageOps.exif_transpose(image, in_place=True)
            if image.has_transparency_data and channels != 4:
                white = Image.new("RGBA", image.size, "white")
                image = Image.alpha_composite(white, image.convert("RGBA"))
            image = image.convert({1: "L", 3: "RGB", 4: "RGBA"}[channels])
            return np.atleast_3d(np.asarray(resized_picture(image, shape, how) if how else image))
        values = narrow(_to_channels(values, has_alpha, channels))
        if values.shape[:2] == shape[:2] or not how:
            return values
        return narrow(resized(values, shape, how))


def _decode(file: File, shape: Shape, request: Request) -> np.ndarray:
    pixels = _pixels(file, shape, request)
    if pixels.shape != shape:
        wanted = request.shape or shape
        raise DataError(
            f"{file.path} is {pixels.shape[0]}x{pixels.shape[1]}, but the network takes "
            f"{shape[0]}x{shape[1]}; give --shape {' '.join(map(str, wanted))} to resize it"
        )
    return pixels


def _decode_all(files: list[File], shape: Shape, request: Request, crew: int) -> np.ndarray:
    """Files on disk may be more than memory holds. The size of an archive is limited."""
    full, on_disk = (len(files), *shape), all(file.source is None for file in files)
    check_size(full, 1, in_memory=not on_disk)
    images = large_array(full, np.uint8)
    with progress.job("reading images"):
        for span in progress.through(spans(len(files), _BATCH * crew)):
            decoded = threads.each(lambda file: _decode(file, shape, request), files[span], crew)
            if images.dtype == np.uint8 and any(pixels.dtype != np.uint8 for pixels in decoded):
                check_size(full, 4, in_memory=not on_disk)
                images, earlier = large_array(full, np.float32), images
                images[: span.start] = earlier[: span.start]
            images[span] = decoded
    return images


def read(
    files: list[File], labels: np.ndarray | None, names: list[str], request: Request
) -> Dataset:
    """Only this rank's part is decoded."""
    own, ranks = request.own(len(files)), request.part[1]
    with warnings.catch_warnings(
        action="ignore"
    ):  # damaged metadata, or a size that is checked here
        shape = _survey(files) if request.shape is None else request.stored_shapes()[0]
        if (
            request.shape
            and not request.choice("resize")
            and _own_shape(files[0])[:2] == request.shape[:2]
        ):
            shape = request.shape  # they are pooled already
        images = _decode_all(files[own], shape, request, machine.thread_count(ranks))
    sources = tuple(file.path for file in files if file.source is None)
    found = Dataset(images, labels if labels is None else labels[own], names[own], sources=sources)
    return found.read_with(resize=request.choice("resize"))
