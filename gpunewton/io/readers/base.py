"""What the readers share: the request, the result, size limits, and rows of pixels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import machine
from ...checks import format_bytes
from ...network import Shape

MAX_IMAGE_VALUES = 2**26  # an 8,192 x 8,192 grey image


@dataclass(frozen=True, eq=False)
class Dataset:
    """Images as (n, height, width, channels), their labels, and their file names, if any.

    It unpacks as `X, y`.
    """

    X: np.ndarray
    y: np.ndarray | None = None
    names: list[str] | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.X, self.y))


@dataclass(frozen=True)
class Request:
    split: str = "train"
    shape: Shape | None = None
    resize: bool = False  # whether image files may be resized to `shape`
    pool: int = 1
    channel_order: str | None = None
    label_column: str | None = None
    labels: bool = True  # whether they are wanted; if not, a reader need not work to find them
    part: tuple[int, int] = (0, 1)  # this rank, and the number of ranks

    def own(self, count: int) -> slice:
        rank, ranks = self.part
        return slice(count * rank // ranks, count * (rank + 1) // ranks)

    def row_shape(self, values: int | None) -> Shape:
        if self.shape is None:
            rows = f"rows of {values} values" if values else "rows"
            side = math.isqrt(values or 0)
            example = f", such as --shape {side} {side} 1" if side > 1 and side**2 == values else ""
            raise ValueError(
                f"its {rows} do not say what shape the images have; "
                f"give --shape H W C (shape= in Python){example}"
            )
        return self.shape


def check_size(shape: Sequence[int], item_bytes: int, *, in_memory: bool = True) -> None:
    """Refuses what a header claims, images first, before memory is taken for it."""
    shape = [int(size) for size in shape]
    described, size = "x".join(map(str, shape)), math.prod(shape) * item_bytes
    if min(shape, default=0) < 0:
        raise ValueError(f"it claims a size of {described}, so it is corrupt")
    if math.prod(shape[1:]) > MAX_IMAGE_VALUES:
        raise ValueError(
            f"it claims a size of {described}, over the limit of {MAX_IMAGE_VALUES:,} "
            "values an image"
        )
    if in_memory and size > machine.host_memory() / 2:
        raise ValueError(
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
    order = order or request.channel_order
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
    values = max(math.prod(request.row_shape(None)), matrix.shape[1])
    matrix.check_format(full_check=True)  # SciPy trusts the indices otherwise
    matrix.data = narrow(matrix.data)
    check_size((matrix.shape[0], values), matrix.dtype.itemsize)
    matrix = matrix.tocsr()
    matrix.resize(matrix.shape[0], values)
    return np.asarray(matrix.toarray())
