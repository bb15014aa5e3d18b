"""Which columns of a table hold its splits and its labels.

A column's content settles its role, and its name only breaks a tie. Where two readings remain, the
error names the option that settles it.
"""

from __future__ import annotations

import re

import numpy as np

from ...data.reading import ENDS
from ...support.text import listed
from ..text import tidy
from . import pictures, splits
from .base import Request, warn
from .columns import TRUTHS, Column
from .delimited import SURE, Fit

FOLDER = "folder"  # as `label_column`: the names of the class folders
_LABEL = "labels?|class(es)?|targets?|y|category|digit"
_LABEL_WORD = f"{_LABEL}|tags?|choice|class(id|name)|emotion|breed|species|diagnosis|dx"
_ID = "(.* )?id|imageid|index|unnamed|annotator|lead time|(created|updated) at"
_DETAIL = "(.* )?(width|height|size|source|author|photographer|licen[cs]e|date|notes?|comments?)"
_IMAGE = "(.* )?(image|img|photo|picture|file|filename)( .*)?", "path|name|id", ".* (path|name|id)"
_SPLIT = "(.* )?(split|usage|set|subset|partition|dataset)"
_SAMPLE_ROWS = 100


def is_named(column: Column, pattern: str) -> bool:
    return re.fullmatch(pattern, " ".join(splits.words_of(column.name))) is not None


def is_named_label(column: Column, among: list[Column]) -> bool:
    """Beside an x, y is a coordinate."""
    if column.name.lower() == "y":
        return not any(other.name.lower() == "x" for other in among)
    return re.fullmatch(_LABEL, column.name.lower()) is not None


def is_named_id(column: Column) -> bool:
    return is_named(column, _ID)


def has_file_names(column: Column) -> bool:
    names = [c.lower().endswith(pictures.SUFFIXES) or "://" in c for c in column.cells if c]
    return 2 * sum(names) > len(names)


def images_among(columns: list[Column], fit: Fit) -> Column | None:
    """That which names the most images, and the most surely."""
    samples = {each: set(each.cells[:: 1 + len(each.cells) // _SAMPLE_ROWS]) for each in columns}
    fits = {each: list(filter(None, map(fit, sample))) for each, sample in samples.items()}
    most = max(map(len, fits.values()), default=0)
    merits = {
        each: (min(max(own), SURE + 1), [is_named(each, name) for name in _IMAGE], len(own))
        for each, own in fits.items()
        if 2 * len(own) > most and 10 * len(own) >= len(samples[each])
    }
    best = [each for each, merit in merits.items() if merit == max(merits.values())]
    if len({tuple(cell.rpartition("/")[2] for cell in each.cells) for each in best}) > 1:
        names = listed(each.name for each in best)
        raise ValueError(f"its images may be in any of the columns {names}; call one of them image")
    return best[0] if best else None


def asked_for(columns: list[Column], request: Request) -> list[Column]:
    """Those that the option names. That of the training data is only a hint."""
    wanted = tidy(request.choice("label_column") or "").lower()
    for names in [wanted], list(map(str.strip, wanted.split(","))):
        found = [[column for column in columns if column.name.lower() == name] for name in names]
        if all(len(namesakes) == 1 for namesakes in found):
            return [column for (column,) in found]
    return []


def _splits_of(column: Column) -> dict[str, str | None]:
    """By cell. In a column like `is_valid`, the name gives the split, and a cell says yes or no."""
    flagged = splits.named_by(column.name) if is_named(column, "is .*") else None
    if flagged is None:
        return {cell: splits.named_by(cell) for cell in set(column.cells)}
    by_truth = {True: flagged, False: "test" if flagged == "train" else "train", None: None}
    return {cell: by_truth[TRUTHS.get(cell.lower())] for cell in set(column.cells)}


def has_splits(column: Column) -> bool:
    """By nearly all its cells, or by some and its name, as `train` may also be a class."""
    if has_file_names(column):
        return False
    by_cell = _splits_of(column)
    kinds = set(by_cell.values()) - {None}
    strays = sum(by_cell[cell] is None for cell in column.cells if cell)
    if is_named(column, f"{_SPLIT}|is .*"):
        return bool(kinds)
    return len(kinds) > 1 and len(by_cell) < 10 and 10 * strays <= len(column.cells)


def splits_among(columns: list[Column], request: Request) -> tuple[list[str | None], list[Column]]:
    """Each row's split, if a column gives it, and the other columns."""
    asked = asked_for(columns, request)
    for column in (column for column in columns if column not in asked):
        if has_splits(column):
            by_row = list(map(_splits_of(column).get, column.cells))
            if None in by_row:
                cell = column.cells[row := by_row.index(None)]
                raise ValueError(
                    f"{column.place(row)}: its {column.name} is {repr(cell) if cell else 'blank'}, "
                    "which names no split; correct it, or remove the row"
                )
            return by_row, [other for other in columns if other is not column]
        if is_named(column, "split|partition") and len(set(column.cells)) > 1:
            warn(
                f"all rows are taken, as the column {column.name} has {listed(column.cells)}, "
                "which name no splits; write train, validation or test there"
            )
    return [], columns


def can_label(column: Column) -> bool:
    """Not if it is blank, or only tells the images apart."""
    is_id = len(set(column.cells)) == len(column.cells) and is_named_id(column)
    return any(column.cells) and not is_id and not has_file_names(column)


def is_telling(column: Column) -> bool:
    """Labels differ between some rows, and unless they are numbers they recur."""
    distinct = len(set(column.cells))
    if distinct == 1:
        return False
    if column.has_marks:
        return True
    is_text = not column.has_numbers and distinct == len(column.cells) > 3
    return not (is_text or is_named_id(column) or is_named(column, "split|partition|k?fold"))


def are_one_hot(columns: list[Column]) -> bool:
    if len(columns) < 2 or not all(column.has_marks for column in columns):
        return False
    return bool((np.array([column.marks for column in columns], float).sum(axis=0) == 1).all())


def _outputs(columns: list[Column], task: str | None) -> list[Column]:
    """The columns that are alike, and may be an output each."""
    columns = [column for column in columns if is_telling(column) or not is_named_id(column)]
    alike = [column for column in columns if column.has_marks]
    if task == "regress":
        alike = [c for c in columns if c.has_numbers and (is_telling(c) or c.has_marks)]
    elif task is None and len(alike) < 2:
        alike = [column for column in columns if column.has_fractions and is_telling(column)]
    return alike if len(alike) > 1 and (task != "classify" or are_one_hot(alike)) else []


def _likely(columns: list[Column], task: str | None, has_folders: bool) -> list[list[Column]]:
    """The readings that remain."""
    if task == "regress":
        columns = [column for column in columns if column.has_numbers] or columns
    telling, outputs = list(filter(is_telling, columns)), _outputs(columns, task)
    if has_folders and task != "regress":
        telling = [each for each in telling if each.has_marks or not is_named(each, _DETAIL)]
    rest = [column for column in columns if column not in outputs]
    together = [outputs] if outputs and (task or not set(telling) & set(rest)) else []
    if together and (task == "multilabel" or are_one_hot(outputs)):
        return together
    return (
        [[column] for column in columns if is_named_label(column, columns)]
        or together
        or [[column] for column in rest if is_named(column, _LABEL_WORD)]
        or [[column] for column in rest if is_named(column, f"(.* )?({_LABEL_WORD})( .*)?")]
        or [[column] for column in (telling if telling or has_folders else columns)]
    )


def labels_among(
    columns: list[Column], request: Request, has_folders: bool = False
) -> list[Column]:
    """No column, one, or one for each output. Class folders are the labels if no column is."""
    option, asked = request.choice("label_column"), asked_for(columns, request)
    if asked or option == FOLDER or not request.labels or not columns:
        return asked
    if request.given.label_column not in (None, *ENDS):
        names = listed(column.name for column in columns)
        raise ValueError(f"it has no single column {option!r}; its columns are {names}")
    by_name, outputs = {column.name: column for column in columns}, request.outputs or ()
    if len(outputs) > 1 and set(outputs) <= set(by_name):
        return [by_name[name] for name in outputs]
    possible = list(filter(can_label, columns))
    readings = _likely(possible, request.task, has_folders)
    if request.given.label_column or (option in ENDS and len(readings) > 1):
        return possible[:1] if option == "first" else possible[-1:]
    if len(readings) > 1:
        raise ValueError(
            f"its labels may be in any of the columns {listed(own.name for (own,) in readings)}; "
            "give --label-column NAME (label_column= in Python), with commas between several"
            + (f", or --label-column {FOLDER} for the folders' names" if has_folders else "")
        )
    return readings[0] if readings else []
