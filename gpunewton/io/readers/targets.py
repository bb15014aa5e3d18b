"""From the cells of the label columns to classes, several labels an image, or real values."""

from __future__ import annotations

import ast
import html
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...data.labels import are_continuous, label_text
from ...support.text import listed
from ..text import UNREADABLE, parse_number, tidy
from . import roles
from .base import Request, warn
from .columns import Column, is_number

_CODE = re.compile(r"0\d|\d{16}|\d+[eE]\d+$")  # such as 007, 1E5, or too long for a float
_QUOTED = re.compile(r"""(?<=[\[({,\s])("(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')\s*(:?)""")


def speller(known: Iterable[str] | None) -> Callable[[str], str]:
    """Spells a name as the training data did. A spreadsheet may have made 7.0 of the class 7."""
    spellings = {tidy(name): name for name in known or ()} | {name: name for name in known or ()}

    def spell(cell: str) -> str:
        number = None if _CODE.match(cell) else parse_number(cell)
        forms = cell, tidy(cell), cell if number is None else label_text(number)
        return next((spellings[form] for form in forms if form in spellings), forms[1])

    return spell


def _warn_of_twins(names: Iterable[str]) -> None:
    """They stay apart, since case alone tells some classes apart, such as a and A."""
    seen: dict[str, str] = {}
    for name in sorted(set(names)):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if len(key) > 2 and seen.setdefault(key, name) != name:
            warn(f"the labels {listed([seen[key], name])} differ only in spelling, and are two")


def _are_codes(cells: Sequence[str], numbers: np.ndarray, task: str | None) -> bool:
    """Whether reading them as numbers would change a class's name, as from 1.10 to 1.1."""
    if any(map(_CODE.match, cells)):
        return True
    pairs = zip(cells, numbers.tolist(), strict=True)
    spellings = {cell: value for cell, value in pairs if value % 1}
    if task == "classify":
        return any(cell.replace(",", ".") != str(value) for cell, value in spellings.items())
    return len(set(spellings.values())) < len(spellings) and not are_continuous(numbers)


def _one_each(column: Column, request: Request) -> np.ndarray:
    cells = list(map(speller(request.text_classes), column.cells))
    if "" in cells:
        place = column.place(cells.index(""))
        raise ValueError(f"{place} has no label; fill it in, or remove the row")
    if request.task == "regress":
        return column.numbers()
    numeric = np.array([parse_number(cell) or 0.0 for cell in cells if is_number(cell)])
    are_targets = request.task is None and column.has_numbers and are_continuous(numeric)
    if request.text_classes or (len(numeric) < len(cells) and not are_targets):
        _warn_of_twins(cells)
        return np.array(cells)
    numbers = column.numbers()
    return np.array(cells) if _are_codes(cells, numbers, request.task) else numbers


def _items(column: Column, row: int) -> list[str] | None:
    """Of a list as JSON, Python or NumPy writes it, or of Label Studio's {"choices": [...]}."""
    cell = column.cells[row]
    if cell[:1] + cell[-1:] not in ("[]", "()", "{}"):
        return None
    quoted = _QUOTED.findall(cell)
    try:
        if sum(bool(colon) for _, colon in quoted) > 1:
            raise SyntaxError
        items = [ast.literal_eval(text) for text, colon in quoted if not colon]
    except SyntaxError:
        raise ValueError(f"{column.place(row)}: {cell[:60]!r} is no list of labels") from None
    if items:  # JSON spells a character beyond 16 bits as two
        return [
            item.encode("utf-16", "surrogatepass").decode("utf-16", "replace") for item in items
        ]
    words = re.findall(r"[^\s,]+", cell[1:-1])
    if all(map(is_number, words)):
        return words
    return cell[1:-1].split(",") if "," in cell or cell[0] == "[" else None


def _lists(column: Column, images: Sequence[int], request: Request) -> list[list[str]] | None:
    """Each cell's labels, or None if every cell is one label."""
    known = {*(request.outputs or ()), *(request.text_classes or ())}
    cells = column.cells
    items = [None if cell in known else _items(column, row) for row, cell in enumerate(cells)]
    plain = [c for c, own in zip(cells, items, strict=True) if own is None and tidy(c) not in known]
    # Among plain names, "[unknown]" is a name too.
    if any(own is not None for own in items) and (not any(plain) or _QUOTED.search("".join(cells))):
        return [[cell] if own is None else own for cell, own in zip(cells, items, strict=True)]
    separators = {None: "|;", "multilabel": "|;, "}.get(request.task, "")
    if len(set(images)) < len(images):
        separators = separators.replace(" ", "")
    # What is part of a known label's name, or of &amp;, separates none.
    text = html.unescape("".join(map(tidy, plain)))
    marks = [m for m in separators if m in text and (m == "|" or m not in "".join(known))]
    if not marks and request.task != "multilabel":
        return None
    return [[c] if tidy(c) in known or not marks else tidy(c).split(marks[0]) for c in cells]


def _vectors(column: Column, lists: list[list[str]], task: str | None) -> list[Column]:
    """A column for each place, if the lists are like [0, 1, 1] or [0.5, 2.5]."""
    if len(set(map(len, lists))) > 1 or len(lists[0]) < 2 or column.cells[0][0] not in "[(":
        return []
    places = enumerate(zip(*lists, strict=True))
    columns = [replace(column, name=str(place), cells=cells) for place, cells in places]
    are_reals = task == "regress" or any(each.has_fractions for each in columns)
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
    if request.task in (None, "classify") and roles.are_one_hot(columns):
        hot = np.argmax([each.numbers() for each in columns], axis=0)
        return _one_each(replace(column, cells=[texts[k] for k in hot]), request), None
    if len(columns) > 1:
        if len(set(texts)) < len(texts):
            raise ValueError(f"two of its columns {listed(texts)} have one name; rename one")
        return np.array([each.numbers() for each in columns]).T, list(texts)
    images = range(len(texts)) if images is None else images
    if (lists := _lists(column, images, request)) is None:
        return _one_each(column, request), None
    if vectors := _vectors(column, lists, request.task):
        return read(vectors, request)
    if request.task != "multilabel" and all(len(own) == 1 for own in lists):
        return _one_each(replace(column, cells=[own[0] for own in lists]), request), None
    if request.task in ("classify", "regress"):
        row = next(row for row, own in enumerate(lists) if len(own) != 1)
        raise ValueError(f"{column.place(row)}: {texts[row]!r} is not one label, as the task asks")
    spell = speller(request.outputs)
    tags = [set(map(spell, own)) - {""} for own in lists]
    names = list(dict.fromkeys([*(request.outputs or ()), *sorted(set().union(*tags))]))
    _warn_of_twins(names)
    places = {name: place for place, name in enumerate(names)}
    marks = np.zeros((max(images) + 1, len(names)))
    for image, own in zip(images, tags, strict=True):
        marks[image, [places[tag] for tag in own]] = 1
    return marks[list(images)], names
