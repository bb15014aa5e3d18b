"""Label columns that are no single class: several labels an image, or real values."""

from __future__ import annotations

import html
import re

import numpy as np

from ..text import parse_number
from . import label_column
from .base import Request

Columns = dict[str, list[str]]


def _named(columns: Columns, request: Request) -> list[str] | None:
    """Those that the option lists, with commas between."""
    wanted, known = request.choice("label_column"), {name.lower(): name for name in columns}
    if not wanted or wanted.lower() in known or "," not in wanted:
        return None
    names = [name.strip().lower() for name in wanted.split(",")]
    if missing := [name for name in names if name not in known]:
        raise ValueError(f"it has no column {missing[0]!r}; its columns are {', '.join(columns)}")
    return [known[name] for name in names]


def _numbers(columns: Columns, names: list[str], lines: list[int]) -> np.ndarray:
    for name in names:
        for cell, line in zip(columns[name], lines, strict=True):
            if not np.isfinite(np.float64(parse_number(cell))):
                raise ValueError(f"line {line}: its {name} must be a number, not {cell!r}")
    return np.array([list(map(parse_number, columns[name])) for name in names], np.float64).T


def in_columns(
    columns: Columns, lines: list[int], request: Request
) -> tuple[np.ndarray, list[str]] | None:
    """A column an output, and their names. Unless the task is given, the values must show it."""
    task, names = request.task, _named(columns, request)
    if task == "classify" or (names is None and request.given.label_column):
        return None
    if names is None:
        candidates = label_column.candidates(list(columns))
        values = {name: set(map(parse_number, filter(None, columns[name]))) for name in candidates}
        marks = [name for name in candidates if values[name] <= {0, 1}]
        reals = [name for name in candidates if None not in values[name]]
        fractions = [name for name in reals if any(value and value % 1 for value in values[name])]
        names = {"multilabel": marks, "regress": reals}.get(task or "") or []
        if task is None and candidates in (marks, fractions):
            names = candidates
        if request.outputs and set(request.outputs) <= set(columns):
            names = list(request.outputs)
    return (_numbers(columns, names, lines), names) if len(names) > 1 else None


def lists_tags(cells: list[str], request: Request) -> bool:
    return request.task == "multilabel" or (
        request.task is None and any(map({"|", ";"}.intersection, map(html.unescape, cells)))
    )


def from_tags(
    cells: list[str], images: list[int], request: Request
) -> tuple[np.ndarray, list[str]]:
    """Each cell lists labels of the image with that number; an image may have several rows."""
    separator = next((each for each in "|;," if any(each in cell for cell in cells)), None)
    if separator is None and len(set(images)) == len(images):
        separator = " "
    tags = [
        [tag.strip() for tag in re.split(re.escape(separator or "|"), cell) if tag.strip()]
        for cell in cells
    ]
    names = sorted({tag for own in tags for tag in own} | set(request.outputs or ()))
    marks, place = (
        np.zeros((max(images) + 1, len(names))),
        {name: k for k, name in enumerate(names)},
    )
    for image, own in zip(images, tags, strict=True):
        marks[image, [place[tag] for tag in own]] = 1
    return marks, names
