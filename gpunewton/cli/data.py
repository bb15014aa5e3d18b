"""Reads the data sets that commands are given."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.labels import label_texts
from ..estimators.base import Estimator
from ..io import datasets
from ..io.readers.base import Dataset, Request
from ..support.text import listed
from .options import UsageError, data_request


def read_labelled(path: Path, request: Request) -> tuple[Dataset, np.ndarray]:
    found = datasets.read(path, request)
    if found.y is None:
        raise ValueError(
            f"{path}: it has no labels; images need one folder a class or a table of labels, "
            "and other formats a label column, array or file"
        )
    return found, found.y


def request_for(model: Estimator, args: argparse.Namespace, *, labels: bool) -> Request:
    shape = model.network_.input_shape
    if args.shape and tuple(args.shape) not in (shape, model.model_.reading.stored_shape):
        raise UsageError(f"--shape is {tuple(args.shape)}, but {args.model} takes {shape}")
    request = replace(
        data_request(args, "test", shape, model.model_.reading), shape=shape, labels=labels
    )
    task = task_of(model)
    classes = model.model_.classes
    if task == "classify":
        return replace(request, task=task, text_classes=text_classes(classes))
    return replace(request, task=task, outputs=tuple(label_texts(classes)))


def task_of(model: Estimator) -> str:
    return {"class": "classify", "labels": "multilabel"}.get(model.model_.task, "regress")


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


def in_terms_of(classes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Another file's labels, spelt as the classes are. Unknown ones stay unknown."""
    spelling = dict(zip(label_texts(classes), classes.tolist(), strict=True))
    if classes.dtype.kind == "U":
        return np.array([spelling.get(text, text) for text in label_texts(labels)], str)
    others = labels.tolist() if labels.dtype.kind in "iuf" else [-(2**62)] * len(labels)
    return np.array([spelling.get(*pair) for pair in zip(label_texts(labels), others, strict=True)])
