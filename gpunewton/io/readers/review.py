"""The table that the audit's page saves: each image's label, and whether it is dropped.

Other tables of labels are interpreted. This one is known by its header and taken to the letter, so
that every name and every label comes back as it was. cli/web/review.js writes it.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.labels import label_text, label_texts
from ...data.sources import ImageSource, Subset
from ...data.tasks import Task
from ...support import progress
from ...support.arrays import Array
from ...support.text import listed, printable
from ..text import preview
from . import targets
from .base import Dataset, Request, warn
from .columns import Column
from .files import File, blaming

_DELIMITERS = ",;\t"
_TASKS = {"label": Task.CLASSIFY, "tag:": Task.MULTILABEL, "value:": Task.REGRESS}
_VERDICT = "audit_verdict"  # the heading, which no other table is likely to have
_DROPPED = "dropped"
_VERDICTS = ("", "kept", "changed", _DROPPED)
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,14}")


@dataclass(frozen=True, eq=False)
class Review:
    path: Path
    task: Task
    names: Column  # of the images that are not dropped, as `printable` spells them
    labels: list[Column]
    verdicts: list[str]  # of the same images
    dropped: dict[str, dict[str, str]]  # by their names, their cells under each label's name

    def is_for(self, taken_split: str | None, request: Request) -> bool:
        """The audit reads the training split, and a test split may have files of the same names."""
        return request.split == "train" or taken_split in (None, "train")

    def _rows_of(self, names: Sequence[str]) -> dict[int, int]:
        """By an image's place, its row in the table, or -1 if it is dropped."""
        rows = dict.fromkeys(self.dropped, -1) | {c: k for k, c in enumerate(self.names.cells)}
        rows = {label_text(name): row for name, row in rows.items()} | rows  # for accents
        spellings = map(printable, names)
        found = (rows.get(name, rows.get(label_text(name))) for name in spellings)
        return {place: row for place, row in enumerate(found) if row is not None}

    def lacks_some(self, names: Sequence[str]) -> bool:
        return len(self._rows_of(names)) < len(names)

    def verdicts_of(self, names: Sequence[str]) -> dict[int, str]:
        """By their places, for the images whose labels were kept or changed."""
        rows = self._rows_of(names).items()
        return {place: self.verdicts[row] for place, row in rows if row >= 0 and self.verdicts[row]}

    def check_names(self, names: Sequence[str]) -> None:
        """Of all of a set's images."""
        rows = self._rows_of(names)
        if missing := sorted(set(range(len(self.names.cells))) - set(rows.values())):
            raise ValueError(
                f"{self.names.place(missing[0])} of {self.path}: {self.names.cells[missing[0]]!r} "
                f"is no image here; give the data that was audited, or write {_DROPPED} in that row"
            )

    def _values(self, request: Request) -> list[Any]:
        """For each row, its class as text or its list of numbers."""
        if self.task != Task.CLASSIFY:
            values = np.column_stack([column.numbers() for column in self.labels])
            if self.task == Task.MULTILABEL and len(odd := np.argwhere(~np.isin(values, (0, 1)))):
                raise ValueError(f"{self.names.place(odd[0][0])}: a tag must be 0 or 1")
            return list(values.tolist())
        cells = list(map(label_text, self.labels[0].cells))
        if "" in cells:
            place = self.names.place(cells.index(""))
            raise ValueError(f"{place} has no label; fill it in, or write {_DROPPED} in that row")
        return (
            list(map(targets.speller(request.text_classes), cells))
            if request.text_classes
            else cells
        )

    def in_its_terms(
        self, places: Iterable[int], labels: np.ndarray | None, columns: list[str] | None
    ) -> dict[int, Any]:
        """The labels that the images have without the table, unless they are of another kind."""
        if labels is None or not len(labels):
            return {}
        rows = np.reshape(labels, (len(labels), -1))
        wanted = [each.name for each in self.labels]
        if columns and set(wanted) <= set(columns):
            rows = rows[:, list(map(columns.index, wanted))]
        if rows.shape[1] != len(wanted):
            return {}
        values = label_texts(rows[:, 0]) if self.task == Task.CLASSIFY else rows.tolist()
        return dict(zip(places, values, strict=False))

    def labels_of(
        self, names: Sequence[str], own: dict[int, Any], request: Request
    ) -> tuple[list[int], np.ndarray]:
        """The places of the images that are taken, and their labels. One that the table lacks has
        its `own`, unless those are mostly not the table's, as of folders that are no classes."""
        rows = self._rows_of(names)
        with blaming(self.path):
            values = self._values(request)
        labels = {place: values[row] for place, row in rows.items() if row >= 0}
        agreements = [own[place] == label for place, label in labels.items() if place in own]
        unlisted = [place for place in range(len(names)) if place not in rows]
        if 2 * sum(agreements) >= len(agreements) > 0:
            labels |= {place: own[place] for place in unlisted if place in own}
        if added := [names[place] for place in unlisted if place in labels]:
            progress.say(
                f"{len(added):,} images that {self.path} lacks keep their own labels, such as "
                f"{printable(added[0])}"
            )
        if left := [names[place] for place in unlisted if place not in labels]:
            warn(
                f"left out {len(left):,} images that {self.path} lacks and that nothing else "
                f"labels as it does, such as {left[0]}; to take them, give each a row"
            )
        places = sorted(labels)
        found = np.array([labels[place] for place in places])
        if self.task == Task.CLASSIFY and not request.text_classes:
            are_numbers = all(map(_WHOLE_NUMBER.fullmatch, [*values, *labels.values()]))
            found = found.astype(np.int64 if are_numbers else str)
        return places, found

    def as_source_of(self, found: Dataset) -> Dataset:
        """For images that have its labels."""
        columns = [each.name for each in self.labels] if len(self.labels) > 1 else None
        return replace(found, columns=columns, task=self.task, sources=(*found.sources, self.path))

    def applied_to(self, found: Dataset, request: Request) -> Dataset:
        """Images with no names go by their numbers, and this rank's part of them is taken."""
        if self.path in found.sources:  # a folder's reader has done it, to open no dropped file
            return found
        names = found.names or list(map(str, range(len(found.X))))
        if found.names is None or request.part[1] == 1:  # else only this rank's part has been read
            self.check_names(names)
        own = self.in_its_terms(range(len(names)), found.y, found.columns)
        kept, labels = self.labels_of(names, own, request)
        if found.names is None:
            part = request.own(len(kept))
            kept, labels = kept[part], labels[part]
        images: Array = found.X
        if len(kept) < len(names):
            places = np.array(kept, np.intp)
            images = Subset(images, places) if isinstance(images, ImageSource) else images[places]
        return self.as_source_of(replace(found, X=images, y=labels, names=[names[k] for k in kept]))


def _cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from taking the text after it for a formula or a number."""
    text = text.strip()
    if not text.startswith("'"):
        return text
    # A space at the end counts only before a closing apostrophe, as a stray one cannot be seen.
    return re.sub(r"(\s'*)'\Z", r"\1", text[1:])


def _role(heading: str) -> str:
    """Such as `image`, or `tag:` for `tag:cat`. A user may have spelt a heading as words."""
    return "".join(heading.partition(":")[:2]).strip().lower().replace(" ", "_")


def _delimiter(text: str) -> str | None:
    """None unless the text starts with the header of such a table."""
    for delimiter in _DELIMITERS:
        reader = csv.reader([text.partition("\n")[0]], delimiter=delimiter, skipinitialspace=True)
        roles = set(map(_role, next(reader)))
        if {"image", _VERDICT} <= roles and len(roles & _TASKS.keys()) == 1:
            return delimiter
    return None


def is_review(file: File) -> bool:
    with blaming(file.path):
        return _delimiter(preview(file.head)) is not None


def refuse_if_rearranged(columns: list[Column]) -> None:
    """As any other table, it would bring back the images that were dropped."""
    if any(_role(column.name) == _VERDICT for column in columns):
        raise ValueError(
            "it is from an audit, but its first line does not have the columns image, "
            f"{_VERDICT}, and label, tag:NAME or value:NAME; restore that header"
        )


def read(path: Path | None) -> Review | None:
    """None for any other table."""
    if path is None or not path.is_file() or not is_review(file := File(path)):
        return None
    with blaming(path):
        return _parsed(path, file.text())


def _columns(text: str) -> list[Column]:
    delimiter = _delimiter(text) or ","
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        header = next(reader)
        numbered = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None
    rows = {line: list(map(_cell, row)) for line, row in numbered if "".join(row).strip()}
    for line, row in rows.items():
        if len(row) != len(header):
            raise ValueError(f"line {line} has {len(row)} cells, and the header {len(header)}")
    columns = zip(header, *rows.values(), strict=True)
    return [Column(heading, cells, list(rows), delimiter) for heading, *cells in columns]


def _parsed(path: Path, text: str) -> Review:
    columns = _columns(text)
    by_role = {_role(column.name): column for column in columns}
    names = by_role["image"]
    verdicts = [cell.lower() for cell in by_role[_VERDICT].cells]
    firsts: dict[str, int] = {}
    for row, (name, verdict) in enumerate(zip(names.cells, verdicts, strict=True)):
        if verdict not in _VERDICTS:
            allowed = f"blank or one of {listed(_VERDICTS[1:])}"
            raise ValueError(f"{names.place(row)}: its verdict is {verdict!r}, and not {allowed}")
        if (first := firsts.setdefault(name, row)) != row:
            lines = f"lines {names.lines[first]} and {names.lines[row]}"
            raise ValueError(f"{lines} both name {name!r}; remove one")
    kept = [row for row, verdict in enumerate(verdicts) if verdict != _DROPPED]
    if not kept:
        raise ValueError("it leaves no image; keep some")
    kind = next(role for role in by_role if role in _TASKS)
    labels = [
        replace(column, name=column.name.split(":", 1)[-1])
        for column in columns
        if _role(column.name) == kind
    ]
    dropped = {
        names.cells[row]: {column.name: column.cells[row] for column in labels}
        for row, verdict in enumerate(verdicts)
        if verdict == _DROPPED
    }
    labels = [column.take(kept) for column in labels]
    verdicts = [verdicts[row] for row in kept]
    return Review(path, _TASKS[kind], names.take(kept), labels, verdicts, dropped)
