"""A labelled data set in a model's own terms, and its labels as text."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.labels import label_texts
from ..data.tasks import Task
from ..io.model_terms import in_columns
from ..io.readers.base import Dataset
from ..support.text import listed
from .data import in_terms_of, read_labelled, request_for
from .predict import target_texts

_DIGITS = 4


def read(model: Any, args: argparse.Namespace) -> Dataset:
    """Where DATA has two splits, the training one."""
    request = replace(request_for(model, args, labels=True), streams=True, split="train")
    found, labels = read_labelled(args.data, request)
    if model.model_.task != Task.CLASSIFY:
        return replace(found, y=in_columns(args.data, found, request.outputs))
    if unknown := sorted(set(label_texts(labels)) - set(label_texts(model.classes_))):
        raise ValueError(f"{args.data} has classes that {args.model} lacks: {listed(unknown)}")
    return replace(found, y=in_terms_of(model.classes_, labels))


def texts(model: Any, labels: Any) -> list[str]:
    task = model.model_.task
    if task == Task.CLASSIFY:
        return label_texts(labels)
    rows = np.reshape(labels, (len(labels), -1))
    if task == Task.MULTILABEL:
        names = label_texts(model.classes_)
        return ["|".join(np.compress(row, names)) for row in rows]
    units = model.model_.target_units[1]
    columns = (target_texts(own, unit, _DIGITS) for own, unit in zip(rows.T, units, strict=True))
    return list(map("|".join, zip(*columns, strict=True)))
