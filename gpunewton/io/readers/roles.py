"""Which columns of a table hold its splits and its labels.

A column's content settles its role, and its name only breaks a tie. Where two readings remain, the
error names the option that settles it.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from ...data.reading import ENDS
from ...data.tasks import Task
from ...support.text import listed
from ..text import give, tidy
from . import pictures, splits
from .base import Request, warn
from .columns import Column, value_of
from .delimited import SURE, Fit

FOLDER = "folder"  # as `label_column`: the names of the class folders
_LABEL = "labels?|class(es)?|targets?|category|digit"
_LABEL_WORD = f"{_LABEL}|tags?|choices?|class(id|name)|emotion|breed|species|diagnosis|dx"
ID = "(.* )?id|imageid|index|unnamed"
_BOOKKEEPING = "annotator|lead time|(created|updated) at|split|partition|k?fold"
_DETAIL = (
    "(.* )?(width|height|size|source|author|photographer|camera|licen[cs]e|date|note|comment)s?"
)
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


def has_file_names(column: Column) -> bool:
    return column.has_mostly(lambda cell: cell.lower().endswith(pictures.SUFFIXES) or "://" in cell)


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
        raise ValueError(
            f"its images may be in any of the columns {names}; call the right one image, "
            f"or if one of two holds the labels, {give('label-column NAME')}"
        )
    return best[0] if best else None


def asked_for(columns: list[Column], request: Request) -> list[Column]:
    """Those that the option names. That of the training data is only a hint."""
    wanted = tidy(request.choice("label_column") or "").lower()
    for names in [wanted], list(map(str.strip, wanted.split(","))):
        found = [[column for column in columns if column.name.lower() == name] for name in names]
        if all(len(namesakes) == 1 for namesakes in found):
            return [column for (column,) in found]
    return []


def _splits_of(column: Column) -> dict[str, str | None] | None:
    """By cell, if nearly all name splits, or some and its name does: `train` may be a class too.
    In a column like `is_valid` the name gives the split, and a cell says yes or no."""
    if flagged := is_named(column, "is .*") and splits.named_by(column.name):
        by_mark: dict[object, str] = {1: flagged, 0: "test" if flagged == "train" else "train"}
        by_cell = {cell: by_mark.get(value_of(cell)) for cell in column.counts}
    else:
        by_cell = {cell: splits.named_by(cell) for cell in column.counts if "/" not in cell}
    kinds = set(by_cell.values()) - {None}
    strays = sum(count for cell, count in column.counts.items() if cell and not by_cell.get(cell))
    is_clear = len(kinds) > 1 and len(by_cell) < 10 and 10 * strays <= len(column.cells)
    return by_cell if is_clear or (kinds and (flagged or is_named(column, _SPLIT))) else None


def splits_among(columns: list[Column], request: Request) -> tuple[list[str | None], list[Column]]:
    """Each row's split, if a column gives it, and the other columns."""
    asked = asked_for(columns, request)
    for column in (column for column in columns if column not in asked):
        if by_cell := _splits_of(column):
            by_row = list(map(by_cell.get, column.cells))
            if None in by_row:
                cell = column.cells[row := by_row.index(None)]
                raise ValueError(
                    f"{column.place(row)}: its {column.name} is {repr(cell) if cell else 'blank'}, "
                    "which names no split; correct it, or remove the row"
                )
            return by_row, [other for other in columns if other is not column]
        if is_named(column, "split|partition") and len(column.counts) > 1:
            warn(
                f"all rows are taken, as the column {column.name} has {listed(column.cells)}, "
                "which name no splits; write train, validation or test there"
            )
    return [], columns


def _is_id(column: Column) -> bool:
    return is_named(column, ID) and not column.has_marks and not column.has_fractions


def is_telling(column: Column) -> bool:
    """Labels differ between rows. Words recur among them, and numbers do not count the rows."""
    count = len(column.cells)
    is_serial = column.counts.keys() <= set(map(str, range(count + 1)))
    is_unique = len(column.counts) == count > 3 and (is_serial or not column.has_numbers)
    is_for_books = _is_id(column) or is_named(column, _BOOKKEEPING) or _splits_of(column)
    return len(column.counts.keys() - {""}) > 1 and not is_unique and not is_for_books


def are_one_hot(columns: list[Column]) -> bool:
    if len(columns) < 2 or not all(column.has_marks for column in columns):
        return False
    rows = set(zip(*(column.cells for column in columns), strict=True))
    return all(list(map(value_of, row)).count(1) == 1 for row in rows)


def _outputs(columns: list[Column], task: Task | None) -> list[Column]:
    """The columns that are alike, and may be an output each."""
    columns = [column for column in columns if not is_named(column, _BOOKKEEPING)]
    alike = [column for column in columns if column.has_marks]
    if task == Task.REGRESS:
        alike = [c for c in columns if c.has_numbers and (is_telling(c) or c.has_marks)]
    elif task == Task.MULTILABEL:  # a stray 2 is an error, and drops no label
        alike = [c for c in columns if c.has_mostly(lambda cell: value_of(cell) in (-1, 0, 1))]
    elif task is None and len(alike) < 2:
        alike = [column for column in columns if column.has_fractions and is_telling(column)]
    return alike if len(alike) > 1 and (task != Task.CLASSIFY or are_one_hot(alike)) else []


def _likely(columns: list[Column], task: Task | None, has_folders: bool) -> list[list[Column]]:
    """The readings that remain."""
    if task == Task.REGRESS:
        columns = [column for column in columns if column.has_numbers] or columns
    telling, outputs = list(filter(is_telling, columns)), _outputs(columns, task)
    if has_folders and task != Task.REGRESS:
        telling = [each for each in telling if each.has_marks or not is_named(each, _DETAIL)]
    rest = [column for column in columns if column not in outputs]
    together = [outputs] if outputs and (task or not set(telling) & set(rest)) else []
    named = [[column] for column in columns if is_named_label(column, columns)]
    if together and (task == Task.MULTILABEL or are_one_hot(outputs)):
        return together
    if together and len(outputs) > 2 and not any(own in rest for (own,) in named):
        return named + together  # among many tags, one may well be called target
    return (
        named
        or together
        or [[column] for column in rest if is_named(column, _LABEL_WORD)]
        or [[column] for column in rest if _has_label_word(column)]
        or [[column] for column in (telling if telling or has_folders else columns)]
    )


def _has_label_word(column: Column) -> bool:
    return is_named(column, f"(.* )?({_LABEL_WORD})( .*)?")


def labels_among(
    columns: list[Column], request: Request, folders: Collection[tuple[int, str]] = ()
) -> list[Column]:
    """No column, one, or one for each output.

    `folders` has each row's number and folder, if the folders could be the classes instead.
    """
    option, asked = request.choice("label_column"), asked_for(columns, request)
    if asked or option == FOLDER or not request.labels or not columns:
        return asked
    if request.given.label_column not in (None, *ENDS):
        names = listed(column.name for column in columns)
        raise ValueError(f"it has no single column {option!r}; its columns are {names}")
    by_name, outputs = {column.name: column for column in columns}, request.outputs or ()
    if len(outputs) > 1 and set(outputs) <= set(by_name):
        return [by_name[name] for name in outputs]
    ids = [each for each in columns if _is_id(each) and len(each.counts) == len(each.cells)]
    possible = [c for c in columns if any(c.cells) and c not in ids and not has_file_names(c)]
    readings = _likely(possible, request.task, bool(folders))
    if request.given.label_column or (option in ENDS and len(readings) > 1):
        return possible[:1] if option == "first" else possible[-1:]
    is_open = len(readings) > 1
    for first, *_ in readings if folders else []:
        if _has_label_word(first) and set(folders) <= set(enumerate(first.cells)):
            return [first]
        # Measures, such as latitudes, may be targets or mere details of photos in class folders.
        is_measure = first.has_numbers and 2 * len(first.counts) > len(first.cells)
        is_open |= is_measure and request.task != Task.REGRESS and not _has_label_word(first)
    if is_open:
        names = listed(column.name for own in readings for column in own)
        raise ValueError(
            f"its labels may be in any of the columns {names}; "
            f"{give('label-column NAME')}, with commas between several"
            + (f", or --label-column {FOLDER} for the folders' names" if folders else "")
        )
    return readings[0] if readings else []
