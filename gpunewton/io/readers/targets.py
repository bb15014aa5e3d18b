"""From the cells of the label columns to classes, several labels an image, or real values."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ...data.labels import are_continuous, label_text
from ...data.tasks import Task
from ...support.text import listed
from ..text import UNREADABLE, give, parse_number, tidy
from . import roles
from .base import Request
from .columns import Column, is_number

_CODE = re.compile(r"0\d|\d{16}|\d+[eE]\d+$")  # such as 007, 1E5, or too long for a float
_NO_LABEL = re.compile(r"|#N/A|#NV|#[A-Z/0]+[!?]")  # blank, or a spreadsheet's error
_QUOTED = re.compile(r"""(?<=[\[({,\s])("(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')\s*(:?)""")


def speller(known: Iterable[str] | None) -> Callable[[str], str]:
    """Spells a name as the training data did. A spreadsheet may have made 7.0 of the class 7."""
    spellings = {tidy(name): name for name in known or ()} | {name: name for name in known or ()}

    @cache
    def spell(cell: str) -> str:
        number = None if _CODE.match(cell) else parse_number(cell)
        forms = cell, tidy(cell), cell if number is None else label_text(number)
        return next((spellings[form] for form in forms if form in spellings), forms[1])

    return spell


def _are_codes(cells: Sequence[str], numbers: np.ndarray, task: Task | None) -> bool:
    """Whether reading them as numbers would change a class's name, as from 1.10 to 1.1."""
    if any(map(_CODE.match, set(cells))):
        return True
    pairs = zip(cells, numbers.tolist(), strict=True)
    spellings = {cell: value for cell, value in pairs if value % 1}
    if task == Task.CLASSIFY:
        return any(cell.replace(",", ".") != str(value) for cell, value in spellings.items())
    return len(set(spellings.values())) < len(spellings) and not are_continuous(numbers)


def _one_each(column: Column, request: Request) -> np.ndarray:
    cells = list(map(speller(request.text_classes), column.cells))
    if blank := [row for row, cell in enumerate(cells) if _NO_LABEL.fullmatch(cell)]:
        raise ValueError(f"{column.place(blank[0])} has no label; fill it in, or remove the row")
    words = {cell.lower() for cell in column.counts if not is_number(cell)}
    has_gaps = column.has_numbers and words <= {"n/a", "na", "null"}
    are_numbers = request.task == Task.REGRESS or (request.task is None and column.has_fractions)
    if request.text_classes or (words and not has_gaps and not are_numbers):
        return np.array(cells)
    numbers = column.numbers()
    is_code = request.task != Task.REGRESS and _are_codes(cells, numbers, request.task)
    return np.array(cells) if is_code else numbers


def _unescaped(text: str) -> str:
    """JSON spells a character beyond 16 bits as two."""
    text = text.replace("\\/", "/").encode("latin-1", "backslashreplace").decode("unicode_escape")
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _items(cell: str) -> list[str] | None:
    """Of a list as JSON, Python or NumPy writes it, or of Label Studio's {"choices": [...]}."""
    if cell[:1] + cell[-1:] not in ("[]", "()", "{}"):
        return None
    quoted, words = _QUOTED.findall(cell), re.findall(r"[^\s,]+", cell[1:-1])
    if sum(bool(colon) for _, colon in quoted) > 1:
        raise ValueError(f"{cell[:60]!r} is no list of labels; name another with --label-column")
    if quoted:
        return [_unescaped(text[1:-1]) for text, colon in quoted if not colon]
    if all(map(is_number, words)):
        return words
    return cell[1:-1].split(",") if "," in cell or cell[0] == "[" else None


def _recombines(column: Column, mark: str) -> bool:
    """Whether its cells outnumber their words, of which some also stand alone, as tags do."""
    lone = {cell for cell in column.counts if mark not in cell or is_number(cell)}
    joined = {word.strip() for cell in column.counts.keys() - lone for word in cell.split(mark)}
    if not joined & lone or len(column.counts) <= len(joined | lone):
        return False
    if not roles.is_named(column, ".*(tags|labels)") and not all(map(is_number, joined)):
        raise ValueError(
            f"a cell of its {column.name} may be one label, or several with {mark!r} between them; "
            + give("task classify or multilabel")
        )
    return True


def _lists(column: Column, has_repeats: bool, request: Request) -> list[list[str]] | None:
    """Each cell's labels, or None if every cell is one label."""
    known = {*(request.outputs or ()), *(request.text_classes or ())}
    items = {cell: _items(cell) for cell in column.counts if not {cell, tidy(cell)} & known}
    plain = "".join(tidy(cell) for cell, own in items.items() if own is None)
    # Among plain names, "[unknown]" is a name too.
    if not items or (plain and not _QUOTED.search("".join(items))):
        by_task = {None: "|;", Task.MULTILABEL: "|;," if has_repeats else "|;, "}
        # What is part of a known label's name, or of &amp;, separates none.
        marks = [m for m in by_task.get(request.task, "") if m == "|" or m not in "".join(known)]
        mark = next((mark for mark in marks if mark in html.unescape(plain)), None)
        if not mark and not request.task:
            mark = next((mark for mark in ", " if _recombines(column, mark)), None)
        if not mark and request.task != Task.MULTILABEL:
            return None
        items = {cell: tidy(cell).split(mark or "|") for cell in items}
    return [[cell] if (own := items.get(cell)) is None else own for cell in column.cells]


def _vectors(column: Column, lists: list[list[str]], task: Task | None) -> list[Column]:
    """A column for each place, if the lists are like [0, 1, 1] or [0.5, 2.5]."""
    if len(set(map(len, lists))) > 1 or len(lists[0]) < 2 or column.cells[0][0] not in "[(":
        return []
    places = enumerate(zip(*lists, strict=True))
    columns = [replace(column, name=str(place), cells=cells) for place, cells in places]
    are_reals = task == Task.REGRESS or any(each.has_fractions for each in columns)
    return columns if are_reals or all(each.has_marks for each in columns) else []


def read(
    columns: list[Column], request: Request, images: Sequence[int] | None = None
) -> tuple[np.ndarray | None, list[str] | None]:
    """A label or a row of them for each row, and the outputs' names if there are several.

    `images` numbers each row's image. The rows of one image pool their tags.
    """
    if not request.labels or not any(any(column.cells) for column in columns):
        return None, None  # perhaps a test set, with its labels withheld
    column = columns[0]
    texts = [each.name for each in columns] if len(columns) > 1 else column.cells
    for row, text in enumerate(texts):
        if UNREADABLE in text:
            place = "its header" if len(columns) > 1 else column.place(row)
            raise ValueError(f"{place}: the label {text!r} is not UTF-8; save the file as UTF-8")
    if request.task in (None, Task.CLASSIFY) and roles.are_one_hot(columns):
        hot = np.argmax([each.numbers() for each in columns], axis=0)
        return _one_each(replace(column, cells=[texts[k] for k in hot]), request), None
    if len(columns) > 1:
        if len(set(texts)) < len(texts):
            raise ValueError(f"two of its columns {listed(texts)} have one name; rename one")
        values = np.array([each.numbers() for each in columns]).T
        if request.task == Task.REGRESS or not set(np.unique(values)) <= {-1, 0, 1}:
            return values, list(texts)
        if (values == 0).any() and (values == -1).any():  # then -1 may mean "unsure"
            raise ValueError(f"its columns {listed(texts)} have both 0 and -1; write no in one way")
        return values.clip(0), list(texts)
    images = range(len(texts)) if images is None else images
    if (lists := _lists(column, len(set(images)) < len(images), request)) is None:
        return _one_each(column, request), None
    if vectors := _vectors(column, lists, request.task):
        return read(vectors, request)
    if request.task != Task.MULTILABEL and all(len(own) == 1 for own in lists):
        return _one_each(replace(column, cells=[own[0] for own in lists]), request), None
    if request.task in (Task.CLASSIFY, Task.REGRESS):
        row = next(row for row, own in enumerate(lists) if len(own) != 1)
        raise ValueError(f"{column.place(row)}: {texts[row]!r} is not one label, as the task asks")
    spell = speller(request.outputs)
    tags = [set(map(spell, own)) - {""} for own in lists]
    names = list(dict.fromkeys([*(request.outputs or ()), *sorted(set().union(*tags))]))
    places = {name: place for place, name in enumerate(names)}
    marks = np.zeros((max(images) + 1, len(names)))
    for image, own in zip(images, tags, strict=True):
        marks[image, [places[tag] for tag in own]] = 1
    return marks[list(images)], names
