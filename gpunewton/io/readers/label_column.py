"""Which column of a table holds the labels."""

from __future__ import annotations

import re

import numpy as np

from ..text import parse_number
from .base import Request

NAMES = {"label", "labels", "class", "target", "y", "category", "digit"}


def by_values(first: list[str], last: list[str], inner: np.ndarray) -> int:
    """0 or -1: the end column that looks like classes while the other looks like pixels."""
    parsed = [[parse_number(cell) for cell in column] for column in (first, last)]
    # One stray word in a column of numbers does not make it the labels.
    words = [column.count(None) / len(column) for column in parsed]
    if min(words) == 0 and max(words) > 0.5:
        return 0 if words[0] else -1
    if max(words) == 0 and inner.size:
        a, b = (np.unique(np.array(column, np.float64)) for column in parsed)
        low, high = float(inner.min()), float(inner.max())
        for sign in (
            lambda own, other: not (own % 1).any() and (other % 1).any(),
            lambda own, other: len(own) > 1 and len(other) == 1,
            lambda own, other: own[-1] > 1.5 * high and low <= other[0] and other[-1] <= high,
            lambda own, other: np.ptp(own) < 2 * len(own) and 4 * np.ptp(own) < np.ptp(other),
        ):
            if (is_first := bool(sign(a, b))) != bool(sign(b, a)):
                return 0 if is_first else -1
    raise ValueError(
        "it does not say whether the label is the first column or the last; "
        "give --label-column first or last (label_column= in Python)"
    )


def by_name(header: list[str] | None, request: Request) -> int | None:
    if request.label_column:
        return 0 if request.label_column == "first" else -1
    if header is None or len(header) < 3:
        return None
    if named := [place for place, name in enumerate(header) if name in NAMES]:
        return named[0] if len(named) == 1 else None
    forms = [re.sub(r"\d+", "0", name) for name in header]
    odd_first, odd_last = forms[0] not in forms[1:], forms[-1] not in forms[:-1]
    return None if odd_first == odd_last else 0 if odd_first else -1
