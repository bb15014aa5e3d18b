"""Reads the data sets that commands are given."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..estimators.base import Estimator
from ..io import datasets
from ..io.readers.base import Dataset, Request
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
    outputs = None if task == "classify" else tuple(label_texts(model.model_.classes))
    return replace(request, task=task, outputs=outputs)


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
            f"{path} has labels that the model lacks, which are left out: "
            f"{', '.join(unknown[:10])}",
            stacklevel=1,
        )
    return labels[:, [found.columns.index(name) for name in names]]


def label_text(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def label_texts(labels: np.ndarray) -> list[str]:
    """Labels are compared as text, so that a folder named 7 is the class 7 of an array."""
    return [label_text(label) for label in labels.tolist()]
