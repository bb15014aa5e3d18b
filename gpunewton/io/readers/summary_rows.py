"""Notices the rows with which a spreadsheet closes: totals, averages and the like."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ..text import parse_number

_CLOSING_ROWS = 8
_STATISTICS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "averages": lambda rows: rows.mean(axis=0, dtype=np.float64),
    "maxima": lambda rows: rows.max(axis=0),
    "minima": lambda rows: rows.min(axis=0),
    "medians": lambda rows: np.median(rows, axis=0),
    "counts": lambda rows: np.full(rows.shape[1], len(rows)),
    "deviations": lambda rows: rows.std(axis=0, dtype=np.float64, ddof=1),
    "population deviations": lambda rows: rows.std(axis=0, dtype=np.float64),
}


def _shows(row: np.ndarray, exact: np.ndarray) -> bool:
    """Whether the row is these values, to the decimals that it has."""
    row = row.astype(np.float64)
    decimals = next((d for d in range(7) if np.array_equal(row.round(d), row)), 6)
    return bool(np.allclose(row, exact, rtol=1e-5, atol=0.5001 * 10.0**-decimals))


def _summary(
    matrix: np.ndarray, place: int, total: np.ndarray, is_odd: bool, is_word: bool
) -> str | None:
    """An image can equal a minimum or a median by chance, so those take an odd label too."""
    row, above = matrix[place], matrix[:place]
    if row.any() and _shows(row, total):
        is_new = not (above == row).all(axis=1).any()
        if is_word or (is_new and (is_odd or place > 2)):
            return "totals"
    fractions_among_integers = (row % 1).any() and not any((each % 1).any() for each in above)
    if place > 1 and (is_odd or fractions_among_integers):
        return next((name for name, of in _STATISTICS.items() if _shows(row, of(above))), None)
    return None


def refuse(matrix: np.ndarray, labels: Sequence[str] | None, lines: list[int]) -> None:
    """By what a row holds. Its label counts only as odd: blank, or a word that no other row has."""
    counts = Counter(labels)
    start = max(1, len(matrix) - _CLOSING_ROWS)
    total = matrix[: start - 1].sum(axis=0, dtype=np.float64)
    for place in range(start, len(matrix)):
        total += matrix[place - 1]
        label = labels[place] if labels else None
        is_odd = label is not None and (
            not label or (counts[label] == 1 and parse_number(label) is None)
        )
        if kind := _summary(matrix, place, total, is_odd, is_odd and (label or "").isalpha()):
            raise ValueError(
                f"line {lines[place]} is a row of {kind}, not an image; "
                "remove it, and any other totals after it"
            )
