"""Tables that label image files, or list those of a split: CSV and its kin, JSON or Parquet."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...support.text import listed
from ..text import UNREADABLE, give
from . import delimited, parquet, pictures, review, roles, splits, targets
from .base import Request, warn
from .columns import Column, column_of
from .files import File, Folder, Format, blaming
from .image_names import Index

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".json", "metadata.parquet")


class Listing(NamedTuple):
    """A table with a column that names images. It may lie in parts, one in each subfolder."""

    file: File
    parts: list[File]
    names: Column
    images: dict[int, list[File]]  # that a row may name, unless its image is in another folder
    splits: list[str | None]
    others: list[Column]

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
    # Label Studio writes either "cat" or {"choices": ["cat", "dog"]} under one name.
    if not isinstance(value, dict) or (list(value) == ["choices"] and "." not in name):
        yield name, value
    else:
        for key, own in value.items():
            yield from _fields(own, f"{name}.{key}".lstrip("."))


def _json_columns(file: File, index: Index) -> list[Column]:
    """Of a list of records, a record on each line, or an object like {"a.png": "cat"}."""
    text = file.text()
    unit = "line" if file.stem.endswith(".jsonl") or "}\n{" in text else "record"
    if unit == "line":
        text = "[" + ",\n".join(line.strip() or "null" for line in text.split("\n")) + "]"
    try:
        values = json.loads(text.strip() or "[]")
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not JSON: {error.msg}") from None
    if isinstance(values, dict) and any(map(index.find, values)):
        values = [{"image": name, "value": value} for name, value in values.items()]
    numbered = enumerate(values if isinstance(values, list) else [], 1)
    records = {k: dict(_fields(each, "")) for k, each in numbered if isinstance(each, dict)}
    names = dict.fromkeys(name for record in records.values() for name in record)
    return [column_of(n, (r.get(n) for r in records.values()), list(records), unit) for n in names]


def _columns(file: File, index: Index) -> list[Column]:
    with blaming(file.path):
        if file.format is Format.PARQUET:
            typed = parquet.table_of([file])
            return [parquet.column(typed, name) for name in typed.column_names]
        if file.stem.endswith((".json", ".jsonl")):
            return _json_columns(file, index)
        table = delimited.read(file.text(), index.fit)
        return table.columns() if table else []


def _joined(parts: dict[File, list[Column]], place: int) -> Column:
    columns = [own[place] for own in parts.values()]
    lines = [f"{line} of {file.path}" for file, own in parts.items() for line in own[0].lines]
    return replace(columns[0], cells=[cell for each in columns for cell in each.cells], lines=lines)


def _listing(
    parts: dict[File, list[Column]], indices: dict[File, Index], files: set[File], request: Request
) -> Listing | None:
    """None unless it names some of the files."""
    file, columns = next(iter(parts.items()))
    with blaming(file.path):
        review.refuse_if_rearranged(columns)
        asked = roles.asked_for(columns, request)
        names = roles.images_among([c for c in columns if c not in asked], indices[file].fit)
        if names is None:
            return None
        place = columns.index(names)
        found = [indices[part].find(cell) for part in parts for cell in parts[part][place].cells]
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
    return Listing(file, list(parts), names, images, by_row or [file.split] * len(found), others)


def _tables(holder: Folder, folder: Folder) -> Iterator[tuple[File, Folder]]:
    """Those in `holder` and below it, but not in other splits than `folder`. Each comes with the
    folder whose images it may name."""
    has_images = any(map(pictures.is_picture, holder.walk()))
    is_near = folder.path.is_relative_to(holder.path if has_images else holder.path.parent)
    for file in (file for file in holder.files if file.stem.endswith(SUFFIXES)):
        # Within a class folder, a table of another name holds such things as boxes.
        is_meant = is_near or re.search("meta|label", file.stem)
        if is_meant and not re.search("submission|readme|licen", file.stem):
            yield file, holder if has_images else holder.parent or holder
    for each in holder.folders:
        if not each.split or folder.path.is_relative_to(each.path):
            yield from _tables(each, folder)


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
    if len(differing := np.nonzero(labels != labels[firsts[images]])[0]):
        row = differing[0]
        first, line = (listing.names.lines[rows[k]] for k in (firsts[images[row]], row))
        raise ValueError(
            f"lines {first} and {line} give {files[row].path.name} different labels; "
            f"if an image may have several, {give('task multilabel')}"
        )
    return part._replace(files=list(numbers), labels=labels[firsts], columns=names)


def _pass_over(reviewed: File, request: Request) -> None:
    """There may be one from each round of an audit, so none counts unless it is asked for."""
    advice = f"{reviewed.path} is from an audit; to use it on the images, {give('labels FILE')}"
    if request.table:
        raise ValueError(advice)
    if not request.review:
        warn(advice)


def _listings(
    folder: Folder, files: set[File], split: str | None, request: Request
) -> list[Listing]:
    index_of = cache(lambda scope: Index(list(filter(pictures.is_picture, scope.walk()))))
    top = folder
    while top.parent:
        top = top.parent
    if request.table:
        indices = {File(request.table): index_of(top)}
    else:
        tables = _tables(top, folder)
        indices = {f: index_of(own) for f, own in tables if not split or f.split in (split, None)}
    alike: dict[tuple[str, ...], dict[File, list[Column]]] = {}
    for file, index in indices.items():
        # A file with an image's own name holds its caption or its boxes.
        if request.table or file.split or not index.find(file.path.stem):
            if review.is_review(file):
                _pass_over(file, request)
                continue
            columns = _columns(file, index)
            alike.setdefault((file.stem, *(each.name for each in columns)), {})[file] = columns
    listings = [own for each in alike.values() if (own := _listing(each, indices, files, request))]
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
    if not request.table and not request.labels:
        return Labelled(files)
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
            homes = [(row, own[0].path.parent.name) for row, own in each.images.items() if own]
            if columns := roles.labels_among(each.others, request, homes if has_folders else []):
                tables.append(each.file.path)
                found = _labelled(each, columns, part, request)
    if len(tables) > 1:
        raise ValueError(f"several tables label it ({listed(tables)}); {give('labels FILE')}")
    if left := left | set(files).difference(found.files):
        first = min(file.path for file in left)
        warn(f"{folder.path}: left out {len(left)} files that no table labels, such as {first}")
    return found
