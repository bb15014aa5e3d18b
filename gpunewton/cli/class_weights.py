"""Reads --class-weight and --recall, whose class names may hold commas and equals signs."""

from __future__ import annotations

import re

import numpy as np

from ..data.labels import label_text, label_texts
from ..io.text import parse_number
from ..support.text import listed, printable
from .options import UsageError

_WEIGHT = re.compile(r"=\s*\+?((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%?)\s*(?:,|$)")


def _class_named(name: str, classes: dict[str, object]) -> str | None:
    spellings = [name, name.strip()]
    if (number := parse_number(name)) is not None:
        spellings.append(label_text(number))
    return next((spelling for spelling in spellings if spelling in classes), None)


def _pairs(text: str, classes: dict[str, object]) -> dict[object, float] | None:
    """A weight ends a pair only where a class's name stands before it."""
    pairs = {}
    start = 0
    for weight in _WEIGHT.finditer(text):
        if (name := _class_named(text[start : weight.start()], classes)) is not None:
            pairs[classes[name]] = float(weight[1]) / (100 if weight[2] else 1)
            start = weight.end()
    return None if text[start:].strip() else pairs


def parse(text: str, labels: np.ndarray) -> str | dict[object, float]:
    if text == "balanced":
        return text
    classes = dict(zip(label_texts(labels), labels.tolist(), strict=True))
    if weights := _pairs(label_text(text), classes):
        return weights
    raise UsageError(
        f"--class-weight must be balanced, or classes with weights like "
        f"{printable(next(iter(classes)))}=2, not {text!r}; the classes are {listed(classes)}"
    )


def parse_recalls(text: str, labels: np.ndarray) -> dict[object, float]:
    classes = dict(zip(label_texts(labels), labels.tolist(), strict=True))
    shares = _pairs(label_text(text), classes)
    if shares and all(0 < share < 1 for share in shares.values()):
        return shares
    raise UsageError(
        f"--recall must be classes with shares between 0 and 1, like "
        f"{printable(next(iter(classes)))}=0.95, not {text!r}; the classes are {listed(classes)}"
    )
