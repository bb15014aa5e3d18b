"""Labels that are read for a fitted model are spelt and ordered as its own are."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.labels import label_texts
from ..data.tasks import Task
from ..support.text import listed
from .model import Model
from .readers.base import Dataset, Request


def with_labels_of(model: Model, request: Request) -> Request:
    if model.task == Task.CLASSIFY:
        return replace(request, task=model.task, text_classes=text_classes(model.classes))
    return replace(request, task=model.task, outputs=tuple(label_texts(model.classes)))


def in_columns(path: Path, found: Dataset, names: Sequence[str] | None) -> np.ndarray:
    """Labels with a column an output, in the order that the training data had."""
    labels = np.asarray(found.y)
    if not found.columns or not names or list(names) == list(map(str, range(len(names)))):
        return labels
    if missing := [name for name in names if name not in found.columns]:
        raise ValueError(f"{path}: its labels have no column {missing[0]!r}")
    if unknown := [name for name in found.columns if name not in names]:
        warnings.warn(
            f"{path} has labels that the model lacks, which are left out: {listed(unknown)}",
            stacklevel=1,
        )
    if list(names) == found.columns:
        return labels
    return labels[:, [found.columns.index(name) for name in names]]


def text_classes(classes: np.ndarray) -> frozenset[str] | None:
    return frozenset(label_texts(classes)) if classes.dtype.kind in "USO" else None
