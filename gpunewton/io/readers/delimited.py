"""The one step from CSV and its kin to a header and columns.

A caller says what it looks for, such as numbers or the names of its images. Where those are found
settles the delimiter, and the row at which the data begins.
"""

from __future__ import annotations

import csv
import itertools
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from ..text import parse_number, tidy
from .columns import Column

# How surely a cell holds what is looked for, from 0 up. A heading never reaches SURE.
Fit = Callable[[str], int]
SURE = 2
_DELIMITERS = "\t;,| "  # a tie goes to the first, which is the least likely inside a cell
_FIRST_ROWS = 50
_SAMPLE_CHARACTERS = 2**19
_HEADINGS = {"label", "labels", "class", "target", "category", "digit", "id"}


class Row(NamedTuple):
    line: int
    text: str

    def cells(self, delimiter: str) -> list[str]:
        return list(map(str.strip, _cells([self.text], delimiter)))


def _cells(lines: Iterable[str], delimiter: str) -> list[str]:
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Those that are not blank. One goes on past its line's end where a quote is open."""
    start = 0
    while start < len(lines):
        count = 1
        if lines[start].count('"') % 2:
            rest = (lines[k] + "\n" for k in range(start, len(lines)))
            count += sum(cell.count("\n") for cell in _cells(rest, delimiter))
        text = "\n".join(lines[start : start + count]).strip(" ")
        if text.strip(f'" \t\x1a\u00a0{delimiter}'):
            yield Row(start + 1, text)
        start += count


def _affordable_rows(line: str) -> int:
    return max(8, _SAMPLE_CHARACTERS // (1 + len(line)))


@dataclass(frozen=True)
class Table:
    """Rows stay text until they are asked for, since a library parses those of pixels."""

    names: list[str]
    rows: list[Row]
    delimiter: str

    def _cells(self, row: Row) -> list[str]:
        cells = row.cells(self.delimiter)
        if "\n" in row.text and row.text.count('"') % 2:
            raise ValueError(f"line {row.line}: a quote is opened, and never closed")
        if any(cells[len(self.names) :]):
            raise ValueError(
                f"line {row.line} has {len(cells)} cells, where others have {len(self.names)}; "
                f"put quotes around a cell that holds {self.delimiter!r}"
            )
        if row.text.startswith('"') and '"NA"' not in row.text:  # R quotes all text, but no gap
            cells = ["" if cell == "NA" else cell for cell in cells]
        return cells[: len(self.names)]

    def columns(self) -> list[Column]:
        lines = [row.line for row in self.rows]
        columns = itertools.zip_longest(self.names, *map(self._cells, self.rows), fillvalue="")
        return [Column(name, cells, lines, self.delimiter) for name, *cells in columns]

    def sample(self) -> list[Column]:
        """Of rows from all through the table, which may be sorted."""
        count = _affordable_rows(self.rows[0].text)
        return replace(self, rows=self.rows[:: 1 + len(self.rows) // count]).columns()


def _merit(sample: list[list[str]], fit: Fit) -> tuple[int, int]:
    """Of a delimiter: how well some cell fits, and then how many rows it cuts alike."""
    width = statistics.mode(map(len, reversed(sample or [[]])))
    even = [cells for cells in sample if len(cells) == width]
    best = max(map(fit, set().union(*even)), default=0)
    return best, len(even) if width > 1 else 0


def _first_data_row(sample: list[list[str]], fit: Fit) -> int | None:
    """The first that fits about as well as most. Numbers may be headings too: pandas counts the
    columns, and otherwise a name breaks the tie."""
    fits = [[min(fit(cell), SURE) for cell in cells] for cells in sample]
    best, usual = max(map(max, fits)), statistics.median(map(sum, fits))
    if not best or (not usual and len(set(map(len, sample))) > 2):
        return None  # prose, which may mention a file
    first = next((k for k, own in enumerate(fits) if best in own and 2 * sum(own) > usual), 0)
    cells, below = sample[first], set(itertools.chain(*sample[first + 1 :]))
    inner = [number for number in map(parse_number, cells) if number is not None][1:-1]
    counts = len(inner) > 2 and any(inner == list(range(k, k + len(inner))) for k in (0, 1, 2))
    is_named = any(cell.lower() in _HEADINGS and cell not in below for cell in cells)
    return first + 1 if below and (counts or is_named) and best < SURE else first


def read(text: str, fit: Fit) -> Table | None:
    """None if no cell fits."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text) + 2, 2**31 - 1)))
    fit = cache(fit)
    lines = text.removeprefix("# ").split("\n")  # np.savetxt's header has a "# "
    count = min(_FIRST_ROWS, _affordable_rows(max(lines[:_FIRST_ROWS], key=len)))
    samples = {
        each: [row.cells(each) for row in itertools.islice(_rows(lines, each), count)]
        for each in _DELIMITERS
    }
    delimiter = max(samples, key=lambda each: _merit(samples[each], fit))
    if not (sample := samples[delimiter]) or (start := _first_data_row(sample, fit)) is None:
        return None
    rows, widths = list(_rows(lines, delimiter)), list(map(len, sample[start:]))
    # A title ends before the data does. A row of groups or of units has fewer names than the
    # header, and the details of an export stand before a blank line.
    last = max(k for k, cell in enumerate(sample[start]) if cell or not k)
    if delimiter.isspace():  # R and CelebA give no heading to the column of the rows' names
        sample[:start] = [["", *own] if len(own) == last else own for own in sample[:start]]
    if not (above := [k for k in range(start) if any(sample[k][last:])]):
        return Table([f"column {k + 1}" for k in range(max(widths))], rows[start:], delimiter)
    header = max(above, key=lambda k: (len(set(sample[k]) - {""}), rows[k].line - k))
    names = itertools.zip_longest(range(statistics.mode(widths)), sample[header], fillvalue="")
    return Table(
        [tidy(name) or f"Unnamed: {k}" for k, name in names], rows[header + 1 :], delimiter
    )
