"""What the readers share: the request, the result, size limits, and rows of pixels."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.pixel_range import Measured
from ...data.reading import Geometry, Reading
from ...data.sources import KnownWhite
from ...data.tasks import Task
from ...nn.nodes import Shape
from ...support import machine
from ...support.checks import format_bytes
from ..text import give
from .files import Refusal

MAX_IMAGE_VALUES = 2**26  # an 8,192 x 8,192 grey image


@dataclass(frozen=True, eq=False)
class Dataset:
    """Images as (n, height, width, channels), their labels, and their file names, if any.

    It unpacks as `X, y`.
    """

    X: np.ndarray
    y: np.ndarray | None = None
    names: list[str] | None = None
    split: str | None = None  # that was taken, if the source names it
    reading: Reading = field(default_factory=Reading)
    sources: tuple[Path, ...] = ()  # the files that it came from
    passed_over: tuple[str, ...] = ()  # the names of image files that a given table left out
    columns: list[str] | None = None  # the names of y's, if it has several
    task: Task | None = None  # if the source says what kind its labels are
    white: float | None = None  # of image files
    measured: Measured | None = None  # if they are all of one open depth
    # The error of each image that could not be read, and is left black. It fills as they are taken.
    damaged: dict[int, str] = field(default_factory=dict)

    @property
    def images(self) -> Any:
        """X, as estimators take it."""
        return self.X if self.white is None else KnownWhite(self.X, self.white)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.X, self.y))

    def read_with(self, **choices: Any) -> Dataset:
        return replace(self, reading=replace(self.reading, **choices))


@dataclass(frozen=True)
class Request:
    split: str = "train"
    shape: Shape | None = None  # that the images are to have
    given: Reading = field(default_factory=Reading)  # as options
    earlier: Reading | None = None  # the training data's, for what neither file nor option says
    table: Path | None = None  # of labels
    review: Path | None = None  # in place of `table`, one that the audit's page saved
    labels: bool = True  # whether they are wanted; if not, a reader need not work to find them
    part: tuple[int, int] = (0, 1)  # this rank, and the number of ranks
    task: Task | None = None  # None leaves it to the labels
    outputs: tuple[str, ...] | None = None  # the training data's columns of labels
    text_classes: frozenset[str] | None = None  # the training data's, if they are no numbers
    streams: bool = False  # whether image files may be left to be decoded as they are taken
    spares_damaged: bool = False  # whether those that cannot be read are noted, and not raised

    @property
    def geometry(self) -> Geometry | None:
        """An option that only repeats the training data's way keeps its details."""
        earlier = self.earlier.geometry if self.earlier else None
        is_as_before = earlier and self.given.resize in (None, earlier.resize)
        return earlier if is_as_before else self.given.geometry

    @property
    def pool(self) -> int:
        return self.choice("pool") or 1

    def choice(self, name: str) -> Any:
        given = getattr(self.given, name)
        return getattr(self.earlier, name, None) if given is None else given

    def own(self, count: int) -> slice:
        rank, ranks = self.part
        return slice(count * rank // ranks, count * (rank + 1) // ranks)

    def stored_shapes(self) -> list[Shape]:
        """What the source's images may be before pooling, the likeliest first."""
        if self.shape is None:
            return []
        height, width, channels = self.shape
        earlier = self.earlier and self.pool == self.earlier.pool and self.earlier.stored_shape
        return [earlier or (height * self.pool, width * self.pool, channels), self.shape]

    def row_shape(self, values: int | None, spare: int = 0) -> Shape:
        """Of images in rows of so many values, `spare` of which may be no pixels."""
        if self.shape is None:
            rows = f"rows of {values} values" if values else "rows"
            side = math.isqrt(values or 0)
            example = f", such as --shape {side} {side} 1" if side > 1 and side**2 == values else ""
            advice = give("shape H W C") + example
            raise ValueError(f"its {rows} do not say what shape the images have; {advice}")
        shapes = self.stored_shapes()
        return next((s for s in shapes if 0 <= (values or 0) - math.prod(s) <= spare), shapes[0])


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def check_size(shape: Sequence[int], item_bytes: int, *, in_memory: bool = True) -> None:
    """Refuses what a header claims, images first, before memory is taken for it."""
    shape = [int(size) for size in shape]
    described, size = "x".join(map(str, shape)), math.prod(shape) * item_bytes
    if min(shape, default=0) < 0:
        raise Refusal(f"it claims a size of {described}, so it is corrupt")
    if math.prod(shape[1:]) > MAX_IMAGE_VALUES:
        raise Refusal(
            f"it claims a size of {described}, over the limit of {MAX_IMAGE_VALUES:,} "
            "values an image"
        )
    if in_memory and size > machine.host_memory() / 2:
        raise Refusal(
            f"it claims a size of {described}, or {format_bytes(size)}, over the limit of half "
            f"this machine's {format_bytes(machine.host_memory())} of memory"
        )


def narrow(values: np.ndarray) -> np.ndarray:
    """As bytes, if that loses nothing."""
    with np.errstate(invalid="ignore"):
        small = values.astype(np.uint8)
    return small if np.array_equal(small, values) else values


def rows_to_images(rows: np.ndarray, request: Request, order: str | None = None) -> np.ndarray:
    height, width, channels = request.row_shape(rows.shape[1])
    if rows.shape[1] != height * width * channels:
        raise ValueError(
            f"its rows have {rows.shape[1]} values, "
            f"but an image of {height}x{width}x{channels} has {height * width * channels}"
        )
    order = order or request.choice("channel_order")
    if order is None and channels > 1 and height * width > 1:
        raise ValueError(
            "its rows do not say in what order the channels lie; give --channel-order hwc "
            "(pixel by pixel) or chw (plane by plane), or channel_order= in Python"
        )
    if order == "chw":
        return rows.reshape(len(rows), channels, height, width).transpose(0, 2, 3, 1)
    return rows.reshape(len(rows), height, width, channels)


def sparse_to_rows(matrix: Any, request: Request) -> np.ndarray:
    """A sparse matrix may lack its last columns, where they are all zero."""
    request.row_shape(None)
    used = matrix.shape[1]
    holding = [shape for shape in request.stored_shapes() if math.prod(shape) >= used]
    shape = min(holding or request.stored_shapes()[:1], key=math.prod)
    values = max(math.prod(shape), used)
    matrix.check_format(full_check=True)  # SciPy trusts the indices otherwise
    matrix.data = narrow(matrix.data)
    check_size((matrix.shape[0], values), matrix.dtype.itemsize)
    # The corner of a digit is blank, but half a row of every image seldom is.
    if 2 * (values - used) > shape[1] and request.earlier is None:
        warn(
            f"the sparse rows use only {used} values, and are padded with zeros to the {values} of "
            f"a {'x'.join(map(str, shape))} image; check --shape (shape= in Python)"
        )
    matrix = matrix.tocsr()
    matrix.resize(matrix.shape[0], values)
    return np.asarray(matrix.toarray())


def join(parts: Iterator[Dataset]) -> Dataset:
    """The batches or shards of one split. The limit on size holds for all together."""
    kept = []
    for part in parts:
        kept.append(part)
        check_size([sum(each.X.nbytes for each in kept)], 1)
        if part.X.shape[1:] != kept[0].X.shape[1:] or (part.y is None) != (kept[0].y is None):
            raise ValueError("its parts differ in the size of their images, or in having labels")
    if len(kept) == 1:
        return kept[0]
    labels = [part.y for part in kept if part.y is not None]
    return replace(
        kept[0],
        X=np.concatenate([part.X for part in kept]),
        y=np.concatenate(labels) if labels else None,
        sources=tuple(path for part in kept for path in part.sources),
    )
