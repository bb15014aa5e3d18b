"""The one step from CSV and its kin to a header and columns.

A caller says what it looks for, such as numbers or the names of its images. Where those are found
settles the delimiter, and the row at which the data begins.
"""

from __future__ import annotations

import csv
import itertools
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from ..text import parse_number, tidy
from .columns import Column

# How surely a cell holds what is looked for, from 0 up. A heading never reaches SURE.
Fit = Callable[[str], int]
SURE = 2
_DELIMITERS = "\t;,| "  # a tie goes to the first, which is the least likely inside a cell
_SAMPLE_ROWS = 50
_SAMPLE_CELLS = 100_000
_HEADINGS = {"label", "labels", "class", "target", "category", "digit", "id"}


class Row(NamedTuple):
    line: int
    text: str


def _reader(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(row: Row, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader(iter([row.text]), delimiter))]


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Those that are not blank. One goes on past its line's end where a quote is open."""
    start = 0
    while start < len(lines):
        count = 1
        if lines[start].count('"') % 2:
            rest = (lines[k] + "\n" for k in range(start, len(lines)))
            count += sum(cell.count("\n") for cell in next(_reader(rest, delimiter)))
        text = "\n".join(lines[start : start + count]).strip(" ")
        if text.strip(f'" \t\x1a\u00a0{delimiter}'):
            yield Row(start + 1, text)
        start += count


@dataclass(frozen=True)
class Table:
    """Rows stay text until they are asked for, since a library parses those of pixels."""

    names: list[str]
    rows: list[Row]
    delimiter: str

    def cells(self, row: Row) -> list[str]:
        cells = _cells(row, self.delimiter)
        if "\n" in row.text and row.text.count('"') % 2:
            raise ValueError(f"line {row.line}: a quote is opened, and never closed")
        if any(cells[len(self.names) :]):
            raise ValueError(
                f"line {row.line} has {len(cells)} cells, where others have {len(self.names)}; "
                f"put quotes around a cell that holds {self.delimiter!r}"
            )
        return cells[: len(self.names)]

    def columns(self) -> list[Column]:
        lines = [row.line for row in self.rows]
        columns = itertools.zip_longest(self.names, *map(self.cells, self.rows), fillvalue="")
        return [Column(name, cells, lines, self.delimiter) for name, *cells in columns]

    def sample(self) -> list[Column]:
        """Of rows from all through the table, which may be sorted."""
        count = max(_SAMPLE_ROWS, _SAMPLE_CELLS // len(self.names))
        return replace(self, rows=self.rows[:: 1 + len(self.rows) // count]).columns()


def _is_heading(cells: list[str], below: list[list[str]]) -> bool:
    """Of a row that could be data. pandas numbers the columns, and a name breaks the tie."""
    inner = [number for number in map(parse_number, cells) if number is not None][1:-1]
    if len(inner) > 2 and any(inner == list(range(k, k + len(inner))) for k in (0, 1, 2)):
        return True
    names = [cell for cell in cells if cell.lower() in _HEADINGS]
    return any(all(name not in row for row in below) for name in names)


def _first_data_row(sample: list[list[str]], fit: Fit) -> int:
    """The first that fits in most of the columns which fit best."""
    columns = list(itertools.zip_longest(*(map(fit, cells) for cells in sample), fillvalue=0))
    best = max(map(sum, columns))
    keys = [fits for fits in columns if 2 * sum(fits) > best]
    for k, cells in enumerate(sample):
        fitting = sum(fits[k] >= min(max(fits), SURE) for fits in keys)
        if 2 * fitting > len(keys):
            is_sure = all(fits[k] >= SURE for fits in keys) or k + 1 == len(sample)
            return k + 1 if not is_sure and _is_heading(cells, sample[k + 1 :]) else k
    return 0


def read(text: str, fit: Fit) -> Table | None:
    """None if no cell fits."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text) + 2, 2**31 - 1)))
    fit = cache(fit)
    lines = text.removeprefix("# ").split("\n")  # as np.savetxt begins its header
    samples, merits = {}, {}
    for delimiter in _DELIMITERS:
        rows = itertools.islice(_rows(lines, delimiter), _SAMPLE_ROWS)
        sample = samples[delimiter] = [_cells(row, delimiter) for row in rows]
        width = statistics.mode(map(len, reversed(sample))) if sample else 0
        even = [cells for cells in sample if len(cells) == width]
        best = max((fit(cell) for cells in even for cell in cells), default=0)
        merits[delimiter] = (
            best,
            len(even) if width > 1 else 0,
            -_DELIMITERS.index(delimiter),
            width,
        )
    delimiter = max(merits, key=merits.__getitem__)
    best, *_, width = merits[delimiter]
    if not best:
        return None
    sample, found = samples[delimiter], list(_rows(lines, delimiter))
    start = _first_data_row(sample, fit)
    filled = [[k for k, cell in enumerate(cells) if cell] or [0] for cells in sample]
    # A title is shorter than the data. A row of groups or of units has fewer names than the header,
    # and the details of an export stand before a blank line.
    above = [k for k in range(start) if filled[k][-1] >= filled[start][-1]]
    if not above:
        return Table([f"column {k + 1}" for k in range(width)], found[start:], delimiter)
    header = max(above, key=lambda k: (len(set(sample[k]) - {""}), found[k].line - k))
    names = sample[header] + [""] * (width - len(sample[header]))
    names = [tidy(name) or f"Unnamed: {k}" for k, name in enumerate(names)]
    return Table(names, found[header + 1 :], delimiter)
