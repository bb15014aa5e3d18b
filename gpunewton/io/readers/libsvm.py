"""LIBSVM text: `label index:value ...`, with indices from 1."""

from __future__ import annotations

import io
import re

from ..text import decode
from .base import Dataset, Request, rows_to_images, sparse_to_rows
from .files import File


def recognises(head: bytes) -> bool:
    return re.search(r"(?m)^[ \t]*[-+]?[\d.eE+]+[ \t]+\d+:[-+.\d]", decode(head)) is not None


def read(file: File, request: Request) -> Dataset:
    request.row_shape(None)  # before the long read
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError:
        raise ValueError(
            "reading LIBSVM text needs scikit-learn: pip install scikit-learn"
        ) from None
    text = io.BytesIO(decode(bytes(file.read())).encode())
    try:
        matrix, labels = load_svmlight_file(text)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"it is truncated or corrupt LIBSVM text ({error})") from None
    return Dataset(rows_to_images(sparse_to_rows(matrix, request), request), labels)
