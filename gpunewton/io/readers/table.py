"""CSV with an image on each row: a cell for each pixel, or one for them all."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...data.reading import ENDS
from ...support.arrays import spans
from ..text import decode, parse_number
from . import delimited, pixel_columns, summary_rows, targets
from .base import Dataset, Request, narrow, rows_to_images
from .columns import Column, decimal_marks
from .delimited import Row, Table
from .files import File
from .pixel_columns import NoPixels as NoPixels

_PACKED = re.compile(r"\[[-+.\deE\s,\[\]]{7,}+|[-+.\d][-+.\deE]*+(\s++[-+.\d][-+.\deE]*+){3,}+")
_UNPACK = str.maketrans(",;[]\n", "     ")
_SWAP_MARKS = str.maketrans(",.", ".,")
_BLOCK_CELLS = 2**20

Columns = dict[int, Column]  # by place


def _fit(cell: str) -> int:
    return int(parse_number(cell) is not None or _PACKED.fullmatch(cell) is not None)


def _by_cell(table: Table, pixels: list[int]) -> tuple[np.ndarray, list[Sequence[str]]]:
    """The plain way, which takes what NumPy does not, and names the cell of a fault."""
    columns = table.columns()
    cells = [cell for place in pixels for cell in columns[place].cells]
    as_one = Column("pixel", cells, list(columns[0].lines) * len(pixels), table.delimiter)
    values = as_one.numbers().reshape(len(pixels), -1).T
    return values, [column.cells for column in columns]


def _by_numpy(
    table: Table, pixels: list[int], swap: dict[int, int]
) -> tuple[np.ndarray, list[Sequence[str]]]:
    """The pixels, and the cells of each other column. `swap` makes points of decimal commas."""
    texts: list[list[str]] = [[] for _ in table.names]

    def keep(place: int, cell: str) -> int:
        if cell.startswith(' "'):
            raise ValueError("NumPy takes no quote after a space")
        texts[place].append(cell.translate(swap).strip())
        return 0

    lines = [row.text.translate(swap) if swap else row.text for row in table.rows]
    # Integers parse twice as fast. An older NumPy would cut 0.5, 5e-1 or NaN to one.
    has_floats = any(sign in line for line in lines for sign in ".-nN")
    values = np.loadtxt(
        lines,
        np.float64 if has_floats else np.int64,
        delimiter=table.delimiter.translate(swap) if table.delimiter != " " else None,
        converters={place: partial(keep, place) for place in set(range(len(texts))) - set(pixels)},
        comments=None,
        quotechar='"',
        ndmin=2,
    )
    if values.shape != (len(table.rows), len(texts)) or not np.isfinite(values).all():
        raise ValueError("a row has another number of cells, or one that is not finite")
    return values.take(pixels, axis=1).astype(np.float64, copy=False), list(texts)


def _parse(table: Table, pixels: list[int], sample: list[Column]) -> tuple[np.ndarray, Columns]:
    """In blocks, so that bytes are never all held as floats."""
    texts = {place: list[str]() for place in sorted(set(range(len(table.names))) - set(pixels))}
    marks = decimal_marks(cell for column in sample for cell in column.cells if "," in cell)
    swap = _SWAP_MARKS if marks == [","] else {}
    matrices = []
    for span in spans(len(table.rows), 1 + _BLOCK_CELLS // len(table.names)):
        block = replace(table, rows=table.rows[span])
        try:
            values, cells = _by_numpy(block, pixels, swap)
        except ValueError:
            values, cells = _by_cell(block, pixels)
        matrices.append(narrow(values))
        for place, own in texts.items():
            own += cells[place]
    lines = [row.line for row in table.rows]
    others = {k: Column(table.names[k], own, lines, table.delimiter) for k, own in texts.items()}
    return np.concatenate(matrices), others


def _parse_packed(table: Table, place: int) -> tuple[np.ndarray, Columns]:
    """The column with all of an image in a cell is a table of its own."""
    others = dict(enumerate(table.columns()))
    packed = others.pop(place)
    texts = [cell.translate(_UNPACK).strip() or '""' for cell in packed.cells]
    inner = Table(
        ["pixel"] * len(texts[0].split()),
        [Row(row.line, text) for row, text in zip(table.rows, texts, strict=True)],
        " ",
    )
    return _parse(inner, list(range(len(inner.names))), [])[0], others


def read(file: File, request: Request) -> Dataset:
    table = delimited.read(decode(bytes(file.read())), _fit)
    if table is None:
        raise NoPixels("it holds no images: no row of numbers was found")
    if request.shape is None and (size := re.fullmatch(r"(\d+)x(\d+)", table.names[-1])):
        request = replace(request, shape=(int(size[1]), int(size[2]), 1))
    sample, label = table.sample(), None
    longest = max(range(len(sample)), key=lambda place: max(map(len, sample[place].cells)))
    if sample[longest].has_mostly(_PACKED.fullmatch):
        matrix, others = _parse_packed(table, longest)
    else:
        pixels, label = pixel_columns.find(sample, request)
        matrix, others = _parse(table, pixels, [sample[place] for place in pixels])
    split, rows, columns = pixel_columns.select(others, label, len(matrix), request)
    matrix = matrix if split is None else matrix[rows]
    lines = [table.rows[row].line for row in rows]
    summary_rows.refuse(matrix, columns[0].cells if columns else None, lines)
    labels, names = targets.read(columns, request)
    found = Dataset(rows_to_images(matrix, request), labels, None, split, columns=names)
    return found if label is None else found.read_with(label_column=ENDS[label > pixels[0]])
