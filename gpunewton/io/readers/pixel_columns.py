"""Which columns of a wide table are its pixels, and what the others say of its rows."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from ...data.reading import ENDS
from ..text import give, parse_number
from . import roles, splits
from .base import Request, warn
from .columns import Column


class NoPixels(ValueError):
    """It may be a table of labels instead."""


def _numbers(columns: list[Column], request: Request) -> list[Column]:
    """Without labels and ids. Where there are too many, a name unlike the others' tells one."""
    asked = roles.asked_for(columns, request)
    numbers = [
        column
        for column in columns
        if column.has_numbers and column not in asked
        if not roles.is_named_label(column, columns) and not roles.is_named(column, roles.ID)
    ]
    forms = [re.sub(r"\d+", "0", column.name) for column in numbers]
    counts = Counter(forms)
    alike = [column for column, form in zip(numbers, forms, strict=True) if counts[form] > 1]
    sizes = list(map(math.prod, request.stored_shapes()))
    is_better = len(alike) in sizes if sizes else 2 * len(alike) > len(numbers)
    return alike if is_better and len(numbers) not in sizes else numbers


def _end_with_classes(numbers: list[Column]) -> str:
    """That which looks like classes while the other looks like pixels."""
    values = np.array([list(map(parse_number, column.cells)) for column in numbers], float)
    first, last, inner = np.unique(values[0]), np.unique(values[-1]), values[1:-1]
    signs: list[Callable[[np.ndarray, np.ndarray], object]] = [
        lambda own, other: not (own % 1).any() and (other % 1).any(),
        lambda own, other: len(own) > 1 and len(other) == 1,
        lambda own, other: own[-1] > 1.5 * inner.max() >= 1.5 * other[-1],
        lambda own, other: np.ptp(own) < 2 * len(own) and 4 * np.ptp(own) < np.ptp(other),
    ]
    can_tell = inner.size and np.isfinite([*first, *last]).all()
    for sign in signs:
        if can_tell and bool(sign(first, last)) != bool(sign(last, first)):
            end = "first" if sign(first, last) else "last"
            warn(f"taking the {end} column as the label, by its values; --label-column sets it")
            return end
    raise ValueError(f"its label may be at either end; {give('label-column first or last')}")


def _in_order_of_names(pixels: list[Column]) -> list[Column]:
    """Columns named like pixel7 go by their numbers: a sort by name puts pixel10 before pixel2."""
    parts = [own for column in pixels if (own := re.fullmatch(r"(\D*)(\d{1,9})", column.name))]
    if len(parts) < len(pixels) or len({own[1] for own in parts}) > 1:
        return pixels
    return [pixels[k] for k in np.argsort([int(own[2]) for own in parts], kind="stable")]


def find(sample: list[Column], request: Request) -> tuple[list[int], int | None]:
    """Their places in the image's order, and that of a label which only its end sets apart."""
    numbers = _numbers(sample, request)
    places = {column: place for place, column in enumerate(sample)}
    others = list(places.keys() - set(numbers))
    spares = {len(numbers) - math.prod(shape) for shape in request.stored_shapes()}
    if not spares & {0, 1} and (len(numbers) < 3 or any(map(roles.has_file_names, others))):
        raise NoPixels("it holds no images: its rows are no pixels, or --shape does not fit them")
    is_square = math.isqrt(len(numbers)) ** 2 == len(numbers)
    count = len(numbers) if request.shape or is_square else len(numbers) - 1
    size, label = math.prod(request.row_shape(count, 1)), None
    end = request.choice("label_column")
    likely = [
        each for each in others if roles.is_named_label(each, sample) or roles.is_telling(each)
    ]
    has_label = likely or roles.asked_for(others, request)
    if len(numbers) == size + 1 and (end in ENDS or not has_label):
        end = end if end in ENDS else _end_with_classes(numbers)
        label = places[numbers.pop(0 if end == "first" else -1)]
    if len(numbers) != size:
        raise ValueError(
            f"its rows have {len(sample)} columns, of which {len(numbers)} could be pixels, "
            f"but the image size asks for {size}"
        )
    return [places[column] for column in _in_order_of_names(numbers)], label


def select(
    others: dict[int, Column], label: int | None, count: int, request: Request
) -> tuple[str | None, list[int], list[Column]]:
    """The split that is taken, which of the `count` rows it has, and their columns of labels."""
    by_row, columns = roles.splits_among(list(others.values()), request)
    split, rows = splits.choose(range(count), (by_row or [None] * count).__getitem__, request.split)
    columns = roles.labels_among(columns, request) if label is None else [others[label]]
    return split, rows, [column.take(rows) for column in columns]
