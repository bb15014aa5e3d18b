"""Reads the data sets that commands are given."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..estimators.classifier import Classifier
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


def request_for(model: Classifier, args: argparse.Namespace, *, labels: bool) -> Request:
    shape = model.network_.input_shape
    if args.shape and tuple(args.shape) not in (shape, model.model_.reading.stored_shape):
        raise UsageError(f"--shape is {tuple(args.shape)}, but {args.model} takes {shape}")
    return replace(
        data_request(args, "test", shape, model.model_.reading), shape=shape, labels=labels
    )


def label_text(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def label_texts(labels: np.ndarray) -> list[str]:
    """Labels are compared as text, so that a folder named 7 is the class 7 of an array."""
    return [label_text(label) for label in labels.tolist()]
