"""LIBSVM text: `label index:value ...`. Indices start at 1, but scikit-learn writes them from 0."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator

from ..text import preview
from . import splits
from .base import Dataset, Request, rows_to_images, sparse_to_rows
from .files import DataError, File, needing


def recognises(head: bytes) -> bool:
    return re.search(r"(?m)^[ \t]*[-+]?[\d.eE+]+[ \t]+\d+:[-+.\d]", preview(head)) is not None


def _shown_base(text: str, values: int) -> int | None:
    """Index 0 can only be the first value, and index `values` only the last."""
    if re.search(r"[ \t]0+:|# Column indices are zero-based", text):
        return 0
    return 1 if re.search(rf"[ \t]{values}:|# Column indices are one-based", text) else None


def _other_splits(file: File, neighbours: list[File]) -> Iterator[File]:
    family = splits.family(file.stem)
    others = (n for n in neighbours if n.path != file.path and splits.family(n.stem) == family)
    return (other for other in others if other.split != file.split and recognises(other.head))


def _index_base(
    file: File, text: str, neighbours: list[File], request: Request
) -> tuple[int, bool]:
    """The base, and whether it is merely assumed. One file often does not show it."""
    values = math.prod(request.row_shape(None))
    shown, earlier = _shown_base(text, values), request.earlier
    if (given := request.given.index_base) is not None:
        if (given, shown) == (1, 0):
            raise ValueError("it has an index 0, so its --index-base cannot be 1")
        return given, False
    if earlier and earlier.index_base is not None:
        if shown is None or shown == earlier.index_base:
            return earlier.index_base, earlier.index_base_is_assumed
        if earlier.index_base_is_assumed:
            raise ShiftedIndices(
                f"{file.path}: its indices start at 0, but the training file did not show that, "
                "and was read from 1; train with --index-base 0, or give it here if only this "
                "file differs"
            )
    others = (_shown_base(other.text(), values) for other in _other_splits(file, neighbours))
    shown = next((base for base in others if base is not None), None) if shown is None else shown
    return (1, True) if shown is None else (shown, False)


class ShiftedIndices(DataError):
    """A file shows that the base which was assumed for the training file is wrong."""


def read(file: File, neighbours: list[File], request: Request) -> Dataset:
    request.row_shape(None)  # before the long read
    with needing("scikit-learn", "LIBSVM text"):
        from sklearn.datasets import load_svmlight_file
    text = file.text()
    base, assumed = _index_base(file, text, neighbours, request)
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=base == 0)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"it is truncated or corrupt LIBSVM text ({error})") from None
    images = rows_to_images(sparse_to_rows(matrix, request), request)
    return Dataset(images, labels).read_with(index_base=base, index_base_is_assumed=assumed)
