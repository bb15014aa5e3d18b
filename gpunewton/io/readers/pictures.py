"""Image files, through Pillow: a folder with one folder a class, a flat folder, or one file."""

from __future__ import annotations

import os
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...network import Shape
from .base import Dataset, Request, check_size, narrow
from .files import blaming, is_stray, parsing

# Only these decoders run: some of Pillow's others start outside programs.
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM")
_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".gif", ".pgm", ".ppm"}
_MAGIC = re.compile(
    rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|II[*+]\0|MM\0[*+]|RIFF.{4}WEBP|GIF8|P[56]\s", re.S
)
_ORIENTATION = 0x0112


def recognises(head: bytes) -> bool:
    return _MAGIC.match(head) is not None


def is_picture(path: Path) -> bool:
    """By content, or by its ending, so that a damaged image is reported and not passed over."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    with blaming(path), path.open("rb") as file:
        return recognises(file.read(16))


def _walk(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        with blaming(error.filename):
            raise error

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        here = Path(parent).resolve()
        # A link back up the tree would never end.
        folders[:] = sorted(
            f for f in folders if not is_stray(f) and not here.is_relative_to((here / f).resolve())
        )
        paths = (Path(parent, name) for name in sorted(names) if not is_stray(name))
        yield from (path for path in paths if path.is_file() or path.suffix.lower() in _SUFFIXES)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image

    with blaming(path), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about damaged metadata, or a size that is checked here
        try:
            image = Image.open(file, formats=_FORMATS)
        except Image.DecompressionBombError as error:
            raise ValueError(f"it is too large: {error}") from None
        except Exception:  # Pillow's plugins raise many kinds
            raise ValueError(
                "it is truncated or corrupt, or not an image that can be read"
            ) from None
        check_size((1, image.height, image.width), 1)
        with parsing("image"):
            yield image


def _is_grey(image: Any) -> bool:
    if image.mode in ("P", "PA"):
        return bool(np.ptp(np.asarray(image.convert("RGBA"))[..., :3], axis=2).max() == 0)
    return image.mode in ("1", "L", "LA", "La", "F") or image.mode.startswith("I")


def _survey(paths: list[Path]) -> Shape:
    """The size that all share, in colour if any is."""
    channels, first = 1, (0, 0)
    for path in paths:
        with _opened(path) as image:
            from PIL import ImageOps

            turned = image.getexif().get(_ORIENTATION, 1) != 1
            width, height = (ImageOps.exif_transpose(image) if turned else image).size
            channels = channels if _is_grey(image) else 3
        first = (height, width) if path is paths[0] else first
        if (height, width) != first:
            raise ValueError(
                f"its images differ in size: {paths[0]} is {first[0]}x{first[1]} and {path} is "
                f"{height}x{width}; give --shape H W C to resize them (shape= in Python)"
            )
    return (*first, channels)


def _decode(path: Path, shape: Shape, resize: bool) -> np.ndarray:
    """On the scale of 0 to 255 whatever the depth, and over white where it is transparent."""
    from PIL import Image, ImageOps

    height, width, channels = shape
    with _opened(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode == "F" or image.mode.startswith("I"):
            sixteen_bits = image.mode.startswith("I;16") or stored.format in ("PNG", "PPM")
            image = Image.fromarray(np.asarray(image, np.float32) / (257 if sixteen_bits else 1))
        else:
            if image.has_transparency_data and channels != 4:
                white = Image.new("RGBA", image.size, "white")
                image = Image.alpha_composite(white, image.convert("RGBA"))
            image = image.convert({1: "L", 3: "RGB", 4: "RGBA"}[channels])
        if resize and image.size != (width, height):
            image = image.resize((width, height), Image.Resampling.BILINEAR)
        pixels = np.atleast_3d(np.asarray(image))
    if pixels.shape[:2] != (height, width):
        raise ValueError(
            f"{path.name} is {pixels.shape[0]}x{pixels.shape[1]}, but the network takes "
            f"{height}x{width}; give --shape {height} {width} {channels} to resize it"
        )
    return narrow(np.broadcast_to(pixels, shape))


def _load(paths: list[Path], request: Request) -> np.ndarray:
    shape = request.shape or _survey(paths)
    if shape[2] not in (1, 3, 4):
        raise ValueError(f"image files can give 1, 3 or 4 channels, not {shape[2]}")
    paths = paths[request.own(len(paths))]
    check_size((len(paths), *shape), 1)
    images = np.empty((len(paths), *shape), np.uint8)
    for index, path in enumerate(paths):
        pixels = _decode(path, shape, request.resize)
        if pixels.dtype != np.uint8 and images.dtype == np.uint8:
            check_size(images.shape, 4)
            images = images.astype(np.float32)
        images[index] = pixels
    return images


def read_file(path: Path, request: Request) -> Dataset:
    return Dataset(_load([path], request), None, [path.name][request.own(1)])


def read_folder(folder: Path, request: Request) -> Dataset:
    """Only this rank's part is decoded."""
    everything = list(_walk(folder))
    paths = [path for path in everything if is_picture(path)]
    classed = [path for path in paths if path.parent != folder]
    labelled = bool(classed) and request.labels
    paths = classed if labelled else paths
    if not paths:
        raise ValueError("it holds no images, and no data set in a known format")
    if left := sorted(
        {path for path in everything if path.parent != folder or is_picture(path)} - set(paths)
    ):
        warnings.warn(
            f"{folder}: left out {len(left)} files that are not images in a class "
            f"folder, such as {left[0]}",
            stacklevel=2,
        )
    names = [path.relative_to(folder).as_posix() for path in paths[request.own(len(paths))]]
    # macOS spells accents in file names as separate characters.
    classes = [unicodedata.normalize("NFC", name.split("/")[0]) for name in names]
    return Dataset(_load(paths, request), np.array(classes, str) if labelled else None, names)
