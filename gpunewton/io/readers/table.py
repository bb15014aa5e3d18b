"""CSV with an image on each row, and its label first, last or absent."""

from __future__ import annotations

import csv
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..text import UNREADABLE, decode, parse_number
from . import label_column
from .base import Dataset, Request, narrow, rows_to_images
from .files import File

_ID_NAMES = {"", "id", "imageid", "image_id", "index", "unnamed: 0", "filename"}
_SAMPLE_ROWS = 50
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Without blank rows, and without the empty cells that a spreadsheet pads a row with."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _layout(lines: list[str]) -> tuple[str, int]:
    """The delimiter that gives the most numbers, and the usual number of cells in a row.

    A semicolon or tab that gives any at all beats the comma, which may be a decimal one.
    """
    for delimiter in ";\t|, ":
        try:
            sample = [row.cells for row in itertools.islice(_rows(lines, delimiter), _SAMPLE_ROWS)]
        except ValueError:
            continue
        widths = [len(cells) for cells in sample if len(cells) > 1 and _mostly_numbers(cells)]
        if widths and 2 * sum(len(cells) > 1 for cells in sample) >= len(sample) - 3:
            return delimiter, max(set(widths), key=lambda width: (widths.count(width), width))
    raise ValueError("it holds no images: no row of numbers was found")


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(parse_number(cell) is not None for cell in cells) >= len(cells)


def _is_header(cells: list[str]) -> bool:
    inner = [parse_number(cell) for cell in cells[1:-1]]
    named = any(
        cell.strip().lower() in label_column.NAMES - {"y"} for cell in (cells[0], cells[-1])
    )
    counting = len(inner) > 2 and any(inner == list(range(k, k + len(inner))) for k in (0, 1, 2))
    return not _mostly_numbers(cells) or named or counting


def _split_header(rows: Iterator[Row], width: int) -> tuple[list[str] | None, Iterator[Row]]:
    header = None
    for row in rows:
        if len(row.cells) == width and header is None and _is_header(row.cells):
            header = [cell.strip().lower() for cell in row.cells]
        elif len(row.cells) == width or (len(row.cells) > 2 and _mostly_numbers(row.cells)):
            return header, itertools.chain([row], rows)
    raise ValueError("it holds no images: it has a header, but no rows")


def _pixels(row: Row, cells: list[str], commas: set[bool]) -> np.ndarray:
    """`commas` gathers, for each cell with a comma, whether that could only be a decimal one."""
    try:
        values = np.array(cells, np.float64)
    except ValueError:
        numbers = [parse_number(cell) for cell in cells]
        if None in numbers:
            raise ValueError(
                f"line {row.line}: {cells[numbers.index(None)]!r} is not a number"
            ) from None
        commas.update(not _GROUPED.fullmatch(cell.strip()) for cell in cells if "," in cell)
        values = np.array(numbers, np.float64)
    if not np.isfinite(values).all():
        raise ValueError(f"line {row.line} has a pixel that is NaN or infinite")
    return narrow(values)


def _labels(cells: list[str], lines: list[int]) -> np.ndarray:
    cells = [cell.strip() for cell in cells]
    for cell, line in zip(cells, lines, strict=True):
        if not cell:
            raise ValueError(f"line {line} has no label")
        if UNREADABLE in cell:
            raise ValueError(
                f"line {line}: the label {cell!r} is not UTF-8; save the file as UTF-8"
            )
    if cells[-1].lower() in ("total", "sum", "grand total") and cells.count(cells[-1]) == 1:
        raise ValueError(f"line {lines[-1]} is a row of totals, not an image; remove it")
    numbers = [parse_number(cell) for cell in cells]
    # Codes such as 007, or too long for a float, are names.
    if None in numbers or any(re.match(r"0\d|\d{16}", cell) for cell in cells):
        return np.array(cells)
    return np.array(numbers, np.float64)


def _in_order_of_names(matrix: np.ndarray, header: list[str]) -> np.ndarray:
    """Columns named like pixel7 go by their numbers: a sort by name puts pixel10 before pixel2."""
    numbered = [parts for name in header if (parts := re.fullmatch(r"(\D*)(\d{1,9})", name))]
    if len(numbered) != matrix.shape[1] or len({parts[1] for parts in numbered}) > 1:
        return matrix
    return matrix[:, np.argsort([int(parts[2]) for parts in numbered], kind="stable")]


def read(file: File, request: Request) -> Dataset:
    lines = decode(bytes(file.read())).split("\n")
    delimiter, width = _layout(lines)
    header, rows = _split_header(_rows(lines, delimiter), width)
    skip = int(header is not None and header[0] in _ID_NAMES)
    header, columns = header and header[skip:], width - skip
    if request.shape is None and header and (size := re.fullmatch(r"(\d+)x(\d+)", header[-1])):
        request = replace(request, shape=(int(size[1]), int(size[2]), 1))
    label = label_column.by_name(header, request)
    pixels = math.prod(
        request.row_shape(columns - (label is not None or math.isqrt(columns) ** 2 != columns))
    )
    if columns - pixels not in ((0, 1) if label is None else (1,)):
        raise ValueError(
            f"its rows have {columns} columns, but the image size asks for {pixels} "
            "pixels and a label"
        )

    # While the label's place is unknown, both ends stay text.
    aside = [] if columns == pixels else [0, columns - 1] if label is None else [label % columns]
    texts: list[list[str]] = [[] for _ in aside]
    values, numbers, commas = [], [], set[bool]()
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, where others have {width}"
            )
        cells = row.cells[skip:]
        for column, place in reversed(list(zip(texts, aside, strict=True))):
            column.append(cells.pop(place))
        values.append(_pixels(row, cells, commas))
        numbers.append(row.line)
    matrix = np.stack(values)
    if len(aside) == 2:
        end = label_column.by_values(texts[0], texts[1], matrix)
        if all(parse_number(cell) is not None for cell in texts[end]):
            warnings.warn(
                f"{file.path}: taking the {'last' if end else 'first'} column as the label, "
                "by its values; --label-column sets it",
                stacklevel=2,
            )
        edge = [
            _pixels(Row(n, []), [cell], commas)
            for n, cell in zip(numbers, texts[~end], strict=True)
        ]
        matrix, texts = np.hstack([np.stack(edge), matrix][:: 1 if end else -1]), [texts[end]]
    if header:
        matrix = _in_order_of_names(matrix, header)
    if commas == {False}:
        raise ValueError(
            "numbers like 1,234 could be decimals or thousands; save them without grouping"
        )
    labels = _labels(texts[0], numbers) if texts and request.labels else None
    return Dataset(rows_to_images(matrix, request), labels)
