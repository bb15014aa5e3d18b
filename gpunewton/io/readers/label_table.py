"""Tables that label image files, or list those of a split: CSV and its kin, JSON or Parquet."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ...support.text import listed
from ..text import UNREADABLE, decode
from . import delimited, parquet, pictures, roles, splits, targets
from .base import Request, warn
from .columns import Column, column_of
from .files import File, Folder, blaming
from .image_names import Index

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".json", "metadata.parquet")


class Listing(NamedTuple):
    """A table with a column that names images."""

    file: File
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


def _json_columns(text: str) -> list[Column]:
    """Of a list of records, or of a record on each line."""
    is_list, records = text.lstrip().startswith("["), {}
    for line, part in enumerate([text] if is_list else text.split("\n"), 1):
        try:
            if part.strip():
                records[line] = json.loads(part)
        except json.JSONDecodeError as error:
            raise ValueError(f"line {line + error.lineno - 1} is not JSON: {error.msg}") from None
    records = dict(enumerate(records[1], 1)) if is_list else records
    if not all(isinstance(record, dict) for record in records.values()):
        return []
    names = dict.fromkeys(name for record in records.values() for name in record)
    lines, unit = list(records), "record" if is_list else "line"
    return [column_of(n, (each.get(n) for each in records.values()), lines, unit) for n in names]


def _columns(file: File, index: Index) -> list[Column]:
    if parquet.recognises(file.head):
        typed = parquet.table_of([file])
        return [parquet.column(typed, name) for name in typed.column_names]
    text = decode(bytes(file.read()))
    if file.stem.endswith(".json") and text.lstrip().startswith("{"):
        return []  # settings or annotations, and no list of records
    if file.stem.endswith((".json", ".jsonl")):
        return _json_columns(text)
    table = delimited.read(text, index.fit)
    return table.columns() if table else []


def _listing(file: File, index: Index, files: set[File], request: Request) -> Listing | None:
    """None unless it names some of the files."""
    with blaming(file.path):
        columns = _columns(file, index)
        if (names := roles.images_among(columns, index.fit)) is None:
            return None
        found = dict(enumerate(map(index.find, names.cells)))
        own = {row: [each for each in found[row] if each in files] for row in found}
        if not any(own.values()):
            return None
        others = [column for column in columns if column is not names and any(column.cells)]
        by_row, others = roles.splits_among(others, request)
    images = {row: own[row] for row in found if own[row] or not found[row]}
    for row in (row for row in images if len(own[row]) > 1):  # another cell may give the folder
        cells = [column.cells[row] for column in others]
        images[row] = [each for each in own[row] if each.path.parent.name in cells] or own[row]
    return Listing(file, names, images, by_row or [file.split] * len(found), others)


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
                        "split too; keep it in one, or give --labels FILE (labels= in Python)"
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
            "if an image may have several, give --task multilabel (task= in Python)"
        )
    return part._replace(files=list(numbers), labels=labels[firsts], columns=names)


def _listings(
    folder: Folder, files: set[File], split: str | None, request: Request
) -> list[Listing]:
    index_of = cache(lambda scope: Index(list(filter(pictures.is_picture, scope.walk()))))
    listings: list[Listing] = []
    for file, scope in _tables(folder, split, request):
        # A file with an image's own name holds its caption or its boxes.
        if request.table or file.split or not index_of(scope).find(file.path.stem):
            listings += filter(None, [_listing(file, index_of(scope), files, request)])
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
    found = part = Labelled(files, taken, tables=tuple(each.file for each in listings))
    tables = []
    for each in _labelling(listings, set(files), has_folders):
        with blaming(each.file.path):
            if columns := roles.labels_among(each.others, request, has_folders):
                tables.append(each.file.path)
                found = _labelled(each, columns, part, request)
    if len(tables) > 1:
        raise ValueError(
            f"several tables label its images ({listed(tables)}); "
            "give --labels FILE (labels= in Python)"
        )
    if left := left | set(files).difference(found.files):
        first = min(file.path for file in left)
        warn(f"{folder.path}: left out {len(left)} files that no table labels, such as {first}")
    return found
