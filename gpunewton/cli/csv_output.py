"""A table on standard output."""

from __future__ import annotations

import csv
import io
import itertools
import re
import sys
from collections.abc import Iterable, Sequence

from ..io.readers.base import Dataset
from ..support.text import printable


def ids_of(data: Dataset) -> list[str]:
    """Each image's path within its folder, or else its number."""
    return data.names or list(map(str, range(len(data.X))))


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    formula = re.match(r"\s*[=+\-@]|[\t\r\n]", cell) and not re.fullmatch(
        r"[-+]\d+(\.\d+)?(e[-+]\d+)?", cell
    )
    return f"'{cell}" if formula else cell


def write(header: Sequence[str] | None, rows: Iterable[Sequence[str]]) -> None:
    """With no header, the rows go on from earlier ones."""
    is_terminal = sys.stdout.isatty()
    if not is_terminal and isinstance(sys.stdout, io.TextIOWrapper):  # which gets the names exactly
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    for row in itertools.chain([header] if header else [], rows):
        row = tuple(map(printable, row)) if is_terminal else row
        # Semicolons too, as they separate cells in many countries' spreadsheets.
        quoting = csv.QUOTE_ALL if re.search(r"[;\t\r]", "".join(row)) else csv.QUOTE_MINIMAL
        csv.writer(sys.stdout, lineterminator="\n", quoting=quoting).writerow(map(as_text, row))  # type: ignore[arg-type]
