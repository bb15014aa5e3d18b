"""Reads the data sets that commands are given."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.labels import label_texts
from ..data.tasks import Task
from ..estimators.base import Estimator
from ..io import datasets
from ..io.model import Model
from ..io.model_terms import in_columns, with_labels_of
from ..io.readers.base import Dataset, Request
from ..support.text import listed
from .options import UsageError, data_request

_NO_CLASS = -(2**62)  # stands for a label of text, among classes that are numbers


def read_labelled(path: Path, request: Request) -> tuple[Dataset, np.ndarray]:
    """With a column of labels for each of the request's outputs, if it names any."""
    found = datasets.read(path, request)
    if found.y is None:
        raise ValueError(
            f"{path}: it has no labels; images need one folder a class or a table of labels "
            "(--labels), and other formats a label column, array or file"
        )
    labels = in_columns(path, found, request.outputs)
    columns = list(request.outputs) if request.outputs and found.columns else found.columns
    return replace(found, y=labels, columns=columns), labels


def request_for(model: Estimator, args: argparse.Namespace, split: str = "test") -> Request:
    shape = model.network_.input_shape
    if args.shape and tuple(args.shape) not in (shape, model.model_.reading.stored_shape):
        raise UsageError(f"--shape is {tuple(args.shape)}, but {args.model} takes {shape}")
    request = data_request(args, split, shape, model.model_.reading)
    return with_labels_of(model.model_, replace(request, shape=shape))


def read_training_set(
    model: Estimator,
    args: argparse.Namespace,
    check: Callable[[argparse.Namespace, Model, Dataset], None],
) -> Dataset:
    """In the model's own terms. Where DATA has two splits, the training one. `check` may refuse its
    labels."""
    request = replace(request_for(model, args, "train"), streams=True)
    found, labels = read_labelled(args.data, request)
    check(args, model.model_, found)
    classes = model.model_.classes
    if model.model_.task != Task.CLASSIFY:
        return found
    if unknown := sorted(set(label_texts(labels)) - set(label_texts(classes))):
        raise ValueError(f"{args.data} has classes that {args.model} lacks: {listed(unknown)}")
    return replace(found, y=in_terms_of(classes, labels))


def in_terms_of(classes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Another file's labels, spelt as the classes are. Unknown ones stay unknown."""
    spelling = dict(zip(label_texts(classes), classes.tolist(), strict=True))
    if classes.dtype.kind == "U":
        return np.array([spelling.get(text, text) for text in label_texts(labels)], str)
    others = labels.tolist() if labels.dtype.kind in "iuf" else [_NO_CLASS] * len(labels)
    return np.array([spelling.get(*pair) for pair in zip(label_texts(labels), others, strict=True)])
