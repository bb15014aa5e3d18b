"""Reads a set of image files, on all cores."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...data.pixel_range import BYTE, Levels, Measured
from ...data.reading import Geometry, Reading
from ...data.sources import ImageSource
from ...nn.nodes import Shape
from ...support import machine, progress, threads
from ...support.arrays import spans
from ...support.spill import large_array
from ..text import give
from . import foreign, picture_file
from .base import Dataset, Request, check_size
from .files import DataError, File

SUFFIXES = tuple(".png .jpg .jpeg .bmp .webp .gif .pgm .ppm .avif .heic .heif .tif .tiff".split())  # noqa: SIM905
_BATCH = 16  # files for each thread, between two reports of progress

T = TypeVar("T")


def is_picture(file: File) -> bool:
    """By content, or by its ending, so that a damaged image is reported and not passed over."""
    if file.path.suffix.lower() in SUFFIXES:
        return True
    if file.stem.endswith(foreign.DISGUISED) or file.is_dead_link:
        return False
    return picture_file.MAGIC.match(file.magic) is not None


def _ignoring_metadata() -> Any:
    """Pillow warns of damaged metadata, and of a size that is checked here."""
    return warnings.catch_warnings(action="ignore")


class PictureFiles(ImageSource):
    """Decoded as they are taken."""

    def __init__(self, files: list[File], shape: Shape, request: Request, reading: Reading) -> None:
        self._files = files
        self._shape = shape
        self._request = request
        self._reading = reading
        self._crew = machine.thread_count(request.part[1])
        self.shape = (len(files), *shape)
        self.dtype = np.dtype(np.float32)  # at the most
        self.damaged: dict[int, str] = {}

    def _pixels(self, file: File) -> np.ndarray:
        pixels = picture_file.pixels(file, self._shape, self._reading)
        if pixels.shape != self._shape:
            wanted = " ".join(map(str, self._request.shape or self._shape))
            raise DataError(
                f"{file.path} is {pixels.shape[0]}x{pixels.shape[1]}, but the network takes "
                f"{self.shape[1]}x{self.shape[2]}; give --shape {wanted} to resize it"
            )
        return pixels

    def own_size(self, row: int) -> tuple[int, int]:
        """The width and the height of the upright photo."""
        with _ignoring_metadata():
            height, width, _ = picture_file.own_shape(self._files[row])
        return width, height

    def whole(self, row: int, most_side: int) -> np.ndarray:
        """To be looked at: neither cropped nor stretched, and larger than the network takes it."""
        with _ignoring_metadata():
            height, width, channels = picture_file.own_shape(self._files[row])
            zoom = min(1, most_side / max(height, width))
            shape = math.ceil(height * zoom), math.ceil(width * zoom), channels
            reading = self._reading.with_geometry(Geometry())
            return picture_file.pixels(self._files[row], shape, reading)

    def _decode(self, row: int) -> np.ndarray:
        try:
            return self._pixels(self._files[row])
        except (DataError, OSError) as error:
            if not self._request.spares_damaged:
                raise
            self.damaged[row] = str(error)
            return np.zeros(self._shape, np.uint8)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        """Files on disk may be more than memory holds. The size of an archive is limited."""
        taken = list(range(len(self))[rows]) if isinstance(rows, slice) else rows.tolist()
        shape = (len(taken), *self._shape)
        in_memory = any(self._files[row].source is not None for row in taken)
        check_size(shape, 1, in_memory=in_memory)
        images = large_array(shape, np.uint8)
        with progress.job("reading images", total=len(taken), unit="files"), _ignoring_metadata():
            for span in progress.through(spans(len(taken), _BATCH * self._crew)):
                decoded = threads.each(self._decode, taken[span], self._crew)
                if images.dtype == np.uint8 and any(pixels.dtype != np.uint8 for pixels in decoded):
                    check_size(shape, 4, in_memory=in_memory)
                    earlier = images
                    images = large_array(shape, np.float32)
                    images[: span.start] = earlier[: span.start]
                images[span] = decoded
        return images


def _of_sound_files(look: Callable[[File], T], files: Sequence[File]) -> Iterator[T]:
    """The others are reported when they are decoded."""
    for file in files:
        try:
            yield look(file)
        except (DataError, OSError):
            continue


def _shared_shape(files: list[File]) -> Shape:
    """The size that all share, in colour if any is."""
    first, channels = picture_file.own_shape(files[0]), 1
    for file, shape in zip(files, map(picture_file.own_shape, files), strict=True):
        if shape[:2] != first[:2]:
            raise ValueError(
                f"its images differ in size: {files[0].path} is {first[0]}x{first[1]} and "
                f"{file.path} is {shape[0]}x{shape[1]}; {give('shape H W C')} to resize them, "
                "or train with --pretrained auto"
            )
        channels = max(channels, shape[2])
    return first[0], first[1], channels


def _stored_shape(files: list[File], request: Request) -> Shape:
    if request.shape is None:
        return _shared_shape(files)
    first = next(_of_sound_files(picture_file.own_shape, files), request.shape)
    is_pooled_already = not request.geometry and first[:2] == request.shape[:2]
    return request.shape if is_pooled_already else request.stored_shapes()[0]


def _reading(files: list[File], request: Request) -> tuple[Reading, Measured | None]:
    """The ranges are measured on all the files, unless training data has settled them."""
    settled = request.earlier or request.given
    reading = Reading().with_photos_as_in(settled).with_geometry(request.geometry)
    reading = replace(reading, black=0.0)
    if request.earlier or reading.known_ranges or reading.decodes_plainly:
        return reading, None
    found: list[Levels] = []
    crew = machine.thread_count(request.part[1])
    with progress.job("measuring the images' range", total=len(files), unit="files"):
        for span in progress.through(spans(len(files), _BATCH * crew)):
            found += filter(None, threads.each(picture_file.open_levels, files[span], crew))
    whole = [levels for levels in found if levels.is_whole]
    floats = [levels for levels in found if not levels.is_whole]
    reading = reading.knowing(Levels.joined(kind).measured() for kind in (whole, floats) if kind)
    are_alike = len(files) in (len(whole), len(floats)) and reading.known_ranges
    return reading, Measured(reading.known_ranges[0], bool(whole)) if are_alike else None


def read(
    files: list[File], labels: np.ndarray | None, names: list[str], request: Request
) -> Dataset:
    """Only this rank's part is decoded."""
    own = request.own(len(files))
    with _ignoring_metadata():
        shape = _stored_shape(files, request)
        reading, measured = _reading(files, request)
        # Floats that are left as they are have no known white, and are judged as an array is.
        is_left = reading.float_white == BYTE and all(
            _of_sound_files(picture_file.holds_floats, files)
        )
    source = PictureFiles(files[own], shape, request, reading)
    streams = request.streams and request.pool == 1 and not is_left
    images: Any = source if streams else source[:]
    return Dataset(
        images,
        None if labels is None else labels[own],
        names[own],
        reading=reading,
        sources=tuple(file.path for file in files if file.source is None),
        white=None if is_left else BYTE,
        measured=measured,
        damaged=source.damaged,
    )
