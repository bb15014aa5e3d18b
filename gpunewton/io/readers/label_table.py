"""Tables that label image files, or list those of a split: CSV and its kin, JSON or Parquet."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...support.text import listed
from ..text import UNREADABLE, decode, give
from . import delimited, parquet, pictures, roles, splits, targets
from .base import Request, warn
from .columns import Column, column_of
from .files import File, Folder, blaming
from .image_names import Index

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".json", "metadata.parquet")


class Listing(NamedTuple):
    """A table with a column that names images. It may lie in parts, one in each subfolder."""

    parts: list[File]
    names: Column
    images: dict[int, list[File]]  # that a row may name, unless its image is in another folder
    splits: list[str | None]
    others: list[Column]

    @property
    def file(self) -> File:
        return self.parts[0]

    def image(self, row: int) -> File:
        if len(found := self.images[row]) == 1:
            return found[0]
        problem = f"may be {found[0].path} or {found[1].path}" if found else "is no image here"
        problem += "; save the table as UTF-8" if UNREADABLE in self.names.cells[row] else ""
        raise ValueError(f"{self.names.place(row)}: {self.names.cells[row]!r} {problem}")

    def files(self) -> set[File]:
        return set().union(*self.images.values())


class Labelled(NamedTuple):
    files: list[File]
    split: str | None = None
    labels: np.ndarray | None = None
    columns: list[str] | None = None  # of the labels, if there are several
    tables: tuple[File, ...] = ()


def _fields(value: object, name: str) -> Iterator[tuple[str, object]]:
    """Records within a record are columns too, with names like `annotations.0.result`."""
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield name, value
        return
    # Label Studio writes either "cat" or {"choices": ["cat", "dog"]} under one name.
    is_wrapper = name and "." not in name and list(value) == ["choices"]
    for key, own in value.items():
        yield from _fields(own, name if is_wrapper else f"{name}.{key}".lstrip("."))


def _json(text: str, line: int = 1) -> object:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {line + error.lineno - 1} is not JSON: {error.msg}") from None


def _columns(file: File, index: Index) -> list[Column]:
    if parquet.recognises(file.head):
        typed = parquet.table_of([file])
        return [parquet.column(typed, name) for name in typed.column_names]
    text = decode(bytes(file.read()))
    if not file.stem.endswith((".json", ".jsonl")):
        table = delimited.read(text, index.fit)
        return table.columns() if table else []
    unit = "line" if file.stem.endswith(".jsonl") or "}\n{" in text else "record"
    if unit == "line":
        values = {k: _json(own, k) for k, own in enumerate(text.split("\n"), 1) if own.strip()}
    elif isinstance(whole := _json(text.strip() or "[]"), dict):  # perhaps {"a.png": "cat"}
        lines = range(1, len(whole) + 1)
        return [column_of("image", whole, lines, unit), column_of("", whole.values(), lines, unit)]
    else:
        values = dict(enumerate(whole if isinstance(whole, list) else [], 1))
    records = [dict(_fields(value, "")) for value in values.values()]
    names = dict.fromkeys(name for record in records for name in record)
    return [column_of(n, (each.get(n) for each in records), list(values), unit) for n in names]


class Part(NamedTuple):
    file: File
    columns: list[Column]
    images: Index


def _joined(parts: list[Part], place: int) -> Column:
    cells = [cell for part in parts for cell in part.columns[place].cells]
    lines = [f"{line} of {part.file.path}" for part in parts for line in part.columns[0].lines]
    return replace(parts[0].columns[place], cells=cells, lines=lines)


def _listing(parts: list[Part], files: set[File], request: Request) -> Listing | None:
    """None unless it names some of the files."""
    file, columns, index = parts[0]
    with blaming(file.path):
        asked = roles.asked_for(columns, request)
        names = roles.images_among([each for each in columns if each not in asked], index.fit)
        if names is None:
            return None
        place = columns.index(names)
        found = [part.images.find(cell) for part in parts for cell in part.columns[place].cells]
        own = [[file for file in each if file in files] for each in found]
        if not any(own):
            return None
        if len(parts) > 1:
            columns = [_joined(parts, k) for k in range(len(columns))]
        names = columns.pop(place)
        by_row, others = roles.splits_among([c for c in columns if any(c.cells)], request)
    images = {row: own[row] for row in range(len(own)) if own[row] or not found[row]}
    for row in (row for row in images if len(own[row]) > 1):  # another cell may give the folder
        cells = [column.cells[row] for column in others]
        images[row] = [each for each in own[row] if each.path.parent.name in cells] or own[row]
    tables = [part.file for part in parts]
    return Listing(tables, names, images, by_row or [file.split] * len(found), others)


def _tables(folder: Folder, split: str | None, request: Request) -> Iterator[tuple[File, Folder]]:
    """Each with the folder whose images it may name. They lie in this folder, in those above it as
    far as the one that was given, or in a subfolder of those that is no split."""
    chain = [folder]
    while chain[-1].parent:
        chain.append(chain[-1].parent)
    if request.table:
        yield File(request.table), chain[-1]
        return
    inner = [each for above in chain for each in above.folders if each not in chain]
    for holder in [*chain, *(each for each in inner if not splits.named_by(each.path.name))]:
        has_images = any(map(pictures.is_picture, holder.walk()))
        for file in (file for file in holder.files if file.stem.endswith(SUFFIXES)):
            # Within a class folder, a table of another name holds such things as boxes.
            is_meant = holder in chain or not has_images or re.search("meta|label", file.stem)
            is_of_split = not split or file.split in (split, None)
            if is_meant and is_of_split and not re.search("submission|readme|licen", file.stem):
                yield file, holder if has_images else holder.parent or holder


def _splits_of_files(listings: list[Listing]) -> dict[File, str | None]:
    found: dict[File, str | None] = {}
    for each in listings:
        with blaming(each.file.path):
            for row in (row for row in each.images if each.images[row] and each.splits[row]):
                if found.setdefault(image := each.image(row), each.splits[row]) != each.splits[row]:
                    raise ValueError(
                        f"{each.names.place(row)}: {image.path.name} is in the {found[image]} "
                        f"split too; keep it in one, or {give('labels FILE')}"
                    )
    return found


def _labelled(
    listing: Listing, columns: list[Column], part: Labelled, request: Request
) -> Labelled:
    chosen = set(part.files)
    rows = [
        row
        for row, found in listing.images.items()
        if chosen.intersection(found) or (not found and listing.splits[row] in (part.split, None))
    ]
    files = list(map(listing.image, rows))
    numbers = {file: number for number, file in enumerate(dict.fromkeys(files))}
    images = [numbers[file] for file in files]
    labels, names = targets.read([column.take(rows) for column in columns], request, images)
    if labels is None:
        return part
    _, firsts = np.unique(images, return_index=True)
    for row in np.nonzero(labels != labels[firsts[images]])[0]:
        first, line = (listing.names.lines[rows[k]] for k in (firsts[images[row]], row))
        raise ValueError(
            f"lines {first} and {line} give {files[row].path.name} different labels; "
            f"if an image may have several, {give('task multilabel')}"
        )
    return part._replace(files=list(numbers), labels=labels[firsts], columns=names)


def _listings(
    folder: Folder, files: set[File], split: str | None, request: Request
) -> list[Listing]:
    index_of = cache(lambda scope: Index(list(filter(pictures.is_picture, scope.walk()))))
    alike = defaultdict(list)
    for file, scope in _tables(folder, split, request):
        # A file with an image's own name holds its caption or its boxes.
        if request.table or file.split or not index_of(scope).find(file.path.stem):
            with blaming(file.path):
                part = Part(file, _columns(file, index_of(scope)), index_of(scope))
            alike[file.stem, *(column.name for column in part.columns)].append(part)
    listings = list(filter(None, (_listing(parts, files, request) for parts in alike.values())))
    if request.table and not listings:
        raise ValueError(f"no column of {request.table} names its images")
    return listings


def _labelling(listings: list[Listing], files: set[File], has_folders: bool) -> list[Listing]:
    """Those with more to say of the images than their names, and not of just a few."""
    counts = [len(each.files() & files) if each.others else 0 for each in listings]
    likely = [each for each, count in zip(listings, counts, strict=True) if 2 * count > max(counts)]
    certain = {own[0] for each in likely for own in each.images.values() if len(own) == 1}
    if has_folders and 2 * len(certain & files) <= len(files):
        for each in (each for each in likely if not each.names.has_numbers):
            warn(f"{each.file.path} lists too few of the images, so the folders give the labels")
        return []
    return [each for each in likely if each.file.split] or likely


def read(
    folder: Folder, files: list[File], split: str | None, request: Request, has_folders: bool
) -> Labelled:
    """All tables together give the splits, and then one labels the split that is taken.

    `has_folders`: whether the folders' names could be the classes instead.
    """
    listings = _listings(folder, set(files), split, request)
    has_folders = has_folders and not request.table
    by_file = _splits_of_files(listings)
    # Beside lists of test images alone, the rest of the class folders is for training.
    has_lists = "train" in by_file.values() if has_folders else bool(by_file or request.table)
    left = set(files).difference(*map(Listing.files, listings)) if has_lists else set()
    taken, files = splits.choose([f for f in files if f not in left], by_file.get, request.split)
    found = part = Labelled(files, taken, tables=tuple(f for each in listings for f in each.parts))
    tables = []
    for each in _labelling(listings, set(files), has_folders):
        with blaming(each.file.path):
            homes = {row: own[0].path.parent.name for row, own in each.images.items() if own}
            if columns := roles.labels_among(each.others, request, homes if has_folders else None):
                tables.append(each.file.path)
                found = _labelled(each, columns, part, request)
    if len(tables) > 1:
        raise ValueError(
            f"several tables label its images ({listed(tables)}); {give('labels FILE')}"
        )
    if left := left | set(files).difference(found.files):
        first = min(file.path for file in left)
        warn(f"{folder.path}: left out {len(left)} files that no table labels, such as {first}")
    return found
