"""Tables that label image files, by path, name or id: CSV and its kin, or JSON Lines."""

from __future__ import annotations

import csv
import json
import unicodedata
from collections import defaultdict
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from ..text import decode, parse_number
from . import label_column, pictures, splits, targets
from .base import Request
from .files import File, blaming
from .table import Row, rows_of

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl")
_SAMPLE_ROWS = 50
_MAX_COLUMNS = 512  # a wider table holds pixels


class Listing(NamedTuple):
    """The rows of a table, each with the images that it may name."""

    file: File
    header: list[str] | None
    rows: list[Row]
    id_column: int
    images: list[list[File]]


class Labelled(NamedTuple):
    files: list[File]  # that the table lists for the split, in its order
    split: str | None
    labels: np.ndarray | None = None
    columns: list[str] | None = None  # of the labels, if there are several


def _key(text: str) -> tuple[str, ...]:
    """A path's parts, with a bare number spelt one way."""
    *folders, name = (
        unicodedata.normalize("NFC", text).strip().lower().replace("\\", "/").split("/")
    )
    name = name.rpartition(".")[0] if name.endswith(pictures.SUFFIXES) else name
    name = name.removesuffix(".0")
    return (
        *(part for part in folders if part not in ("", ".")),
        name.lstrip("0") if name.isdecimal() else name,
    )


class Index:
    """Finds image files by what a table calls them."""

    def __init__(self, files: list[File]) -> None:
        self._by_name: dict[str, list[tuple[tuple[str, ...], File]]] = defaultdict(list)
        for file in files:
            key = _key(file.path.as_posix())
            self._by_name[key[-1]].append((key, file))

    def find(self, cell: str) -> list[File]:
        """Those that share the most of its path, from the end, and then its very spelling."""
        key, spelt = _key(cell), PurePosixPath(cell.strip().replace("\\", "/")).name

        def likeness(own: tuple[str, ...], file: File) -> tuple[int, bool]:
            shared = max(n for n in range(1, len(key) + 1) if own[-n:] == key[-n:])
            return shared, spelt in (file.path.name, file.path.stem)

        scored = [
            (likeness(*pair), pair[1]) for pair in self._by_name.get(key[-1], []) if cell.strip()
        ]
        best = max((score for score, _ in scored), default=None)
        return [file for score, file in scored if score == best]


def _record(number: int, line: str) -> Any:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {number} is not JSON: {error.msg}") from None


def _cell(value: object) -> str:
    if isinstance(value, list):
        return "|".join(map(str, value))
    return "" if value is None else str(value)


def _rows(file: File) -> list[Row]:
    lines = decode(bytes(file.read())).split("\n")
    if file.stem.endswith(".jsonl"):
        records = [(n, _record(n, line)) for n, line in enumerate(lines, 1) if line.strip()]
        if not all(isinstance(record, dict) for _, record in records):
            return []
        names = list(dict.fromkeys(name for _, record in records for name in record))
        return [
            Row(0, names),
            *(Row(n, [_cell(r.get(name)) for name in names]) for n, r in records),
        ]
    for delimiter in ";\t,| ":
        try:
            widths = [len(row.cells) for row in rows_of(lines[:_SAMPLE_ROWS], delimiter)]
        except (ValueError, csv.Error):
            continue
        if widths and 2 * sum(width > 1 for width in widths) >= len(widths):
            return list(rows_of(lines, delimiter)) if max(widths) <= _MAX_COLUMNS else []
    return list(rows_of(lines, ","))


def listing(file: File, index: Index) -> Listing | None:
    """None unless one of its columns names these images."""
    with blaming(file.path):
        rows = _rows(file)
    sample = rows[: _SAMPLE_ROWS // 2] + rows[_SAMPLE_ROWS // 2 :: 1 + len(rows) // _SAMPLE_ROWS]

    def fit(column: int) -> tuple[int, int]:
        """Row numbers and numeric labels can pass for ids, so words and named columns win ties."""
        cells = {row.cells[column] for row in sample if column < len(row.cells)}
        found = [cell for cell in cells if index.find(cell)]
        named = any(splits.words_of(cell)[-1:] in (["id"], ["name"], ["image"]) for cell in cells)
        return len(found), named + 2 * any(parse_number(cell) is None for cell in found)

    column = max(range(max((len(row.cells) for row in sample), default=0)), key=fit, default=None)
    if column is None or fit(column)[0] < max(1, len(sample) // 10):
        return None
    images = [index.find(row.cells[column]) if column < len(row.cells) else [] for row in rows]
    first = next(k for k, found in enumerate(images) if found)
    # Title lines are narrower than the header, which is the first row as wide as the others.
    above = [k for k in range(first) if len(rows[k].cells) >= max(len(rows[first].cells), 1)]
    is_header = above and not rows[above[0]].cells[column].lower().endswith(pictures.SUFFIXES)
    if is_header and parse_number(rows[above[0]].cells[column]) is None:
        header, start = [cell.strip() for cell in rows[above[0]].cells], above[0] + 1
    else:
        header, start = None, min([*above, first])
    return Listing(file, header, rows[start:], column, images[start:])


def _one_hot(columns: dict[str, list[str]]) -> list[str] | None:
    """The name of each row's column that holds a 1."""
    numbers = {name: list(map(parse_number, cells)) for name, cells in columns.items()}
    marks = {name: np.array(values) for name, values in numbers.items() if set(values) <= {0, 1}}
    if len(marks) < 2 or (np.sum(list(marks.values()), axis=0) != 1).any():
        return None
    return [list(marks)[place] for place in np.argmax(list(marks.values()), axis=0)]


def labelled(found: Listing, request: Request) -> Labelled:
    width = max(len(row.cells) for row in found.rows)
    names = [*(found.header or []), *(f"column {k + 1}" for k in range(width))]
    names = names[: len(found.header or [])] + names[2 * len(found.header or []) :]
    others = [k for k in range(len(names)) if k != found.id_column and names[k]]

    def column(place: int, rows: list[int]) -> list[str]:
        return [[*found.rows[row].cells, *[""] * len(names)][place].strip() for row in rows]

    split, rows = found.file.split, list(range(len(found.rows)))
    for place in others:
        texts = column(place, rows)
        if label_column.holds_splits(names[place], texts):
            split, rows = splits.choose(
                rows, list(map(splits.named_by, texts)).__getitem__, request.split
            )
            others.remove(place)
            break
    for row in rows:
        if len(images := found.images[row]) != 1:
            line, (cell,) = found.rows[row].line, column(found.id_column, [row])
            problem = (
                f"may be {images[0].path} or {images[1].path}" if images else "is no image here"
            )
            raise ValueError(f"line {line}: {cell!r} {problem}")
    files, lines = [found.images[row][0] for row in rows], [found.rows[row].line for row in rows]
    columns = {names[place]: column(place, rows) for place in others}
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    numbers = {file: number for number, file in enumerate(dict.fromkeys(files))}
    unlabelled = Labelled(list(numbers), split)
    if not columns or not request.labels:
        return unlabelled
    is_class = request.task in (None, "classify") and not request.given.label_column
    cells, outputs = _one_hot(columns) if is_class else None, None
    if cells is None and (several := targets.in_columns(columns, lines, request)):
        labels, outputs = several
    else:
        name = None if cells else label_column.among(list(columns), request)
        if cells is None and name is None:
            return unlabelled
        cells = cells or columns[name or ""]
        if targets.lists_tags(cells, request):
            return Labelled(
                list(numbers),
                split,
                *targets.from_tags(cells, [numbers[f] for f in files], request),
            )
        labels = label_column.parse(cells, lines)
    first: dict[File, int] = {}
    for place, file in enumerate(files):
        if np.any(labels[first.setdefault(file, place)] != labels[place]):
            raise ValueError(
                f"lines {lines[first[file]]} and {lines[place]} give {file.path.name} different "
                "labels; if an image may have several, give --task multilabel (task= in Python)"
            )
    return Labelled(list(first), split, labels[list(first.values())], outputs)
