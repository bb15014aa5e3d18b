"""CSV with an image on each row: a cell for each pixel, or one for them all."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ...support.arrays import spans
from ..text import parse_number
from . import delimited, pixel_columns, targets
from .base import Dataset, Request, narrow, rows_to_images
from .columns import Column, decimal_marks
from .delimited import Row, Table
from .files import File

_PACKED = re.compile(r"\[[-+.\deE\s,\[\]]{7,}+|[-+.\d][-+.\deE]*+(\s++[-+.\d][-+.\deE]*+){3,}+")
_UNPACK = str.maketrans(",;[]\n", "     ")
_SWAP_MARKS = str.maketrans(",.", ".,")
_BLOCK_CELLS = 2**20
_CLOSING_ROWS = 8
_STATISTICS: dict[str, Callable[..., ArrayLike]] = {
    "averages": np.mean,
    "maxima": np.max,
    "minima": np.min,
    "medians": np.median,
    "counts": np.size,
    "deviations": partial(np.std, ddof=1),
    "population deviations": np.std,
}


def _fit(cell: str) -> int:
    return int(parse_number(cell) is not None or _PACKED.fullmatch(cell) is not None)


def _by_cell(table: Table, pixels: list[int], rest: list[int]) -> tuple[np.ndarray, list[str]]:
    """The plain way, which takes what NumPy does not, and names the cell of a fault."""
    columns = table.columns()
    cells = [cell for place in pixels for cell in columns[place].cells]
    as_one = Column("pixel", cells, list(columns[0].lines) * len(pixels), table.delimiter)
    others = [columns[place].cells[row] for row in range(len(table.rows)) for place in rest]
    return as_one.numbers().reshape(len(pixels), -1).T, others


def _by_numpy(
    table: Table, pixels: list[int], rest: list[int], swap: dict[int, int]
) -> tuple[np.ndarray, list[str]]:
    """The pixels, and the cells of the rest, row by row. `swap` makes points of decimal commas."""
    others: list[str] = []

    def keep(cell: str) -> int:
        if cell.startswith(' "') or cell == "NA":
            raise ValueError("NumPy takes no quote after a space, and shows none around NA")
        others.append(cell.translate(swap).strip())
        return 0

    lines = [row.text.translate(swap) if swap else row.text for row in table.rows]
    # Integers parse twice as fast. An older NumPy would cut 0.5, 5e-1 or NaN to one.
    has_floats = any(sign in line for line in lines for sign in ".-nN")
    values = np.loadtxt(
        lines,
        np.float64 if has_floats else np.int64,
        delimiter=table.delimiter.translate(swap) if table.delimiter != " " else None,
        converters=dict.fromkeys(rest, keep),
        comments=None,
        quotechar='"',
        ndmin=2,
    )
    if values.shape != (len(table.rows), len(table.names)) or not np.isfinite(values).all():
        raise ValueError("a row has another number of cells, or one that is not finite")
    return values.take(pixels, axis=1), others


def _parse(table: Table, pixels: list[int], commas: bool) -> tuple[np.ndarray, dict[int, Column]]:
    """The pixels, and the other columns by place. In blocks, so that bytes are never all floats."""
    rest, cells = sorted(set(range(len(table.names))) - set(pixels)), []
    matrix = np.zeros((len(table.rows), len(pixels)), np.uint8)
    for span in spans(len(table.rows), 1 + _BLOCK_CELLS // len(table.names)):
        block = replace(table, rows=table.rows[span])
        try:
            values, others = _by_numpy(block, pixels, rest, _SWAP_MARKS if commas else {})
        except ValueError:
            values, others = _by_cell(block, pixels, rest)
        if matrix.dtype == np.uint8 and narrow(values).dtype != np.uint8:
            matrix = matrix.astype(np.float64)
        matrix[span] = values
        cells += others
    lines = [row.line for row in table.rows]
    return matrix, {
        place: Column(table.names[place], cells[k :: len(rest)], lines, table.delimiter)
        for k, place in enumerate(rest)
    }


def _unpacked(packed: Column, table: Table) -> np.ndarray:
    """The column with all of an image in a cell is a table of its own."""
    texts = [cell.translate(_UNPACK).strip() or '""' for cell in packed.cells]
    rows = [Row(row.line, text) for row, text in zip(table.rows, texts, strict=True)]
    width = len(texts[0].split())
    return _parse(Table(["pixel"] * width, rows, " "), list(range(width)), commas=False)[0]


def _refuse_closing_rows(matrix: np.ndarray, labels: list[str], lines: list[int]) -> None:
    """Totals and the like. An image can equal a minimum or a median by chance, so those take an
    odd label too: a blank, or a word that no other row has."""
    counts, total = Counter(labels), matrix.sum(axis=0, dtype=np.float64)
    for place in range(1, len(matrix))[-_CLOSING_ROWS:][::-1]:
        row, above, label = matrix[place].astype(np.float64), matrix[:place], labels[place]
        total -= row
        decimals = next((d for d in range(7) if np.array_equal(row.round(d), row)), 6)
        shows = partial(np.allclose, row, rtol=1e-5, atol=0.5001 * 10.0**-decimals)
        is_odd = not label or (counts[label] == 1 and parse_number(label) is None)
        is_word, kinds = is_odd and label.isalpha(), []
        if row.any() and shows(total) and (is_word or np.count_nonzero(above.any(axis=1)) > 2):
            kinds = ["totals"]
        elif place > 1 and (is_odd or (decimals and not any((own % 1).any() for own in above))):
            kinds = [name for name, of in _STATISTICS.items() if shows(of(above, axis=0))]
        if kinds:
            raise ValueError(
                f"line {lines[place]} is a row of {kinds[0]}, not an image; "
                "remove it, and any other totals after it"
            )


def read(file: File, request: Request) -> Dataset:
    table = delimited.read(file.text(), _fit)
    if table is None:
        raise pixel_columns.NoPixels("it holds no images: no row of numbers was found")
    if request.shape is None and (size := re.fullmatch(r"(\d+)x(\d+)", table.names[-1])):
        request = replace(request, shape=(int(size[1]), int(size[2]), 1))
    sample, label = table.sample(), None
    longest = max(range(len(sample)), key=lambda place: max(map(len, sample[place].cells)))
    if sample[longest].has_mostly(_PACKED.fullmatch):
        others = dict(enumerate(table.columns()))
        matrix = _unpacked(others.pop(longest), table)
    else:
        pixels, label = pixel_columns.find(sample, request)
        marks = decimal_marks(cell for k in pixels for cell in sample[k].counts if "," in cell)
        matrix, others = _parse(table, pixels, commas=marks == [","])
    split, rows, columns = pixel_columns.select(others, label, len(matrix), request)
    matrix = matrix if split is None else matrix[rows]
    lines = [table.rows[row].line for row in rows]
    _refuse_closing_rows(matrix, list(columns[0].cells) if columns else ["0"] * len(rows), lines)
    labels, names = targets.read(columns, request)
    found = Dataset(rows_to_images(matrix, request), labels, split=split, columns=names)
    if label is None:
        return found
    return found.read_with(label_column="last" if label > pixels[0] else "first")
