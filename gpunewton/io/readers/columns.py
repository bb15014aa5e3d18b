"""A column of a table, and what its content can be. Its numbers are read as people write them."""

from __future__ import annotations

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.labels import label_text
from ...support.threads import lazy
from ..text import parse_number, tidy

_TRUTHS = dict.fromkeys(["true", "yes", "wahr", "vrai", "vero", "verdadero"], 1.0)
_TRUTHS |= dict.fromkeys(["false", "no", "falsch", "faux", "falso"], 0.0)
Line = int | str  # with its file, where several are joined
_OTHER = {",": ".", ".": ","}
_SPACED = r"\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+"
_GROUPED = {  # by the decimal mark
    ".": re.compile(rf"[-+−]?([1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}}|{_SPACED})(\.\d*)?"),
    ",": re.compile(rf"[-+−]?([1-9]\d{{0,2}}(\.\d{{3}})+|{_SPACED})(,\d*)?"),
}


def _ungrouped(cell: str, mark: str) -> str:
    return re.sub(rf"[^-+−\d{mark}]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell


def value_of(cell: str) -> float | None:
    return _TRUTHS.get(cell.lower(), parse_number(cell))


def is_number(cell: str) -> bool:
    return parse_number(cell) is not None or any(each.fullmatch(cell) for each in _GROUPED.values())


def decimal_marks(cells: Iterable[str]) -> list[str]:
    """Those that all these numbers can have been written with."""
    numbers = list(filter(is_number, set(cells)))
    return [
        mark
        for mark, other in _OTHER.items()
        if not any(other in _ungrouped(cell, mark) or cell.count(mark) > 1 for cell in numbers)
    ]


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: Sequence[str]
    lines: Sequence[Line]
    delimiter: str = ","
    unit: str = "line"  # what `lines` counts

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def take(self, rows: Sequence[int]) -> Column:
        return replace(
            self, cells=[self.cells[k] for k in rows], lines=[self.lines[k] for k in rows]
        )

    @lazy
    def counts(self) -> Counter[str]:
        return Counter(self.cells)

    def has_mostly(self, test: Callable[[str], object]) -> bool:
        """A stray cell is an error to be named later, and must not change the column's role."""
        passing = sum(count for cell, count in self.counts.items() if cell and test(cell))
        return 2 * passing >= len(self.cells) - self.counts[""] > 0

    @lazy
    def has_numbers(self) -> bool:
        return self.has_mostly(is_number)

    @lazy
    def has_fractions(self) -> bool:
        return self.has_numbers and any((value_of(cell) or 0) % 1 for cell in self.counts)

    @lazy
    def has_marks(self) -> bool:
        values = set(map(value_of, self.counts)) - {None}
        are_marks = values <= {0, 1} or values <= {-1, 1}
        return are_marks and self.has_mostly(lambda cell: value_of(cell) is not None)

    def _decimal_mark(self) -> str:
        """Where both fit, whole numbers speak for thousands, and semicolons for a decimal comma."""
        cells, marks = self.counts, decimal_marks(self.counts)
        unclear = [c for c in cells if _ungrouped(c, ".") != _ungrouped(c, ",") and is_number(c)]
        if len(marks) == 1 or not unclear:
            return (marks or ["."])[0]
        has_whole_numbers = any(re.fullmatch(r"[-+−]?\d+", cell) for cell in cells)
        if marks and "." in unclear[0] and not (self.delimiter == ";" and has_whole_numbers):
            return "."
        if marks and "," in unclear[0] and self.delimiter == ("," if has_whole_numbers else ";"):
            return "." if has_whole_numbers else ","
        raise ValueError(
            f"{self.place(self.cells.index(unclear[0]))}: {unclear[0]!r} could be a decimal or "
            "thousands; write the column with decimal points, and no separators of thousands"
        )

    def numbers(self) -> np.ndarray:
        mark, parse = self._decimal_mark(), value_of if self.has_marks else parse_number
        numbers = {cell: parse(_ungrouped(cell, mark)) for cell in self.counts}
        for cell, number in numbers.items():
            if number is None or not math.isfinite(number):
                raise ValueError(
                    f"{self.place(self.cells.index(cell))}: its {self.name} must be a number, "
                    f"not {cell!r}; {self._advice(cell)}"
                )
        return np.array(list(map(numbers.get, self.cells)), np.float64)

    def _advice(self, cell: str) -> str:
        if not any(re.search(r"\d", each) for each in self.cells):
            return "name another column with --label-column, or give --task classify"
        if re.search(r"\d", cell):
            return "write the number alone, with no unit or sign of its kind"
        return "fill the value in, or remove the row"


def _as_cell(value: object) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return "" if value is None else label_text(value).strip()


def column_of(name: str, values: Iterable[object], lines: Sequence[int], unit: str) -> Column:
    """Of a format with types, as CSV would hold it."""
    return Column(tidy(name), list(map(_as_cell, values)), lines, ",", unit)
