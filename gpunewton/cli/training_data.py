"""Reads the sets that `train` is given, and says what it took."""

from __future__ import annotations

import argparse
import math
import shlex
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data.duplicates import warn_of_copies
from ..data.labels import are_continuous, label_texts, report_unknown
from ..data.tasks import Task, task_of
from ..engine.ranks import Ranks
from ..io.model_terms import text_classes
from ..io.readers.base import Dataset, Request
from ..io.readers.libsvm import ShiftedIndices
from ..nn.lowering import describe_shape
from ..support import progress
from ..support.text import printable
from .data import in_terms_of, read_labelled

_LISTED_CLASSES = 20
_SMALL_SHARE = 0.1  # of the largest class
_FEW_IMAGES = 5  # in one class
_FEW_PHOTOS = 20_000
_LARGE_SIDE = 96


class Sets(NamedTuple):
    """This rank's parts."""

    train: Dataset
    valid: Dataset | None
    test: Dataset | None
    task: Task
    labels: np.ndarray  # of the training images, but of all the ranks

    @property
    def classes(self) -> np.ndarray:
        """Or the names of several labels."""
        if self.task == Task.CLASSIFY:
            return np.unique(self.labels)
        return np.array(self.train.columns or range(self.labels.shape[-1]))


def read_sets(
    args: argparse.Namespace, request: Request, ranks: Ranks, classes: np.ndarray | None
) -> Sets:
    """`classes` are those of the model that a warm start goes on from."""
    with ranks.together():
        train, labels = read_labelled(args.data, request)
    everyones = np.concatenate(ranks.gather(labels))
    task = Task(request.task or train.task or task_of(everyones))
    known = np.unique(everyones) if classes is None else classes
    if task == Task.CLASSIFY and len(known) < 2:
        raise ValueError(
            f"{args.data}: it has only one class, {known[0]}; training needs two or more"
        )
    if task == Task.CLASSIFY and classes is not None:
        train = replace(train, y=in_terms_of(classes, labels))
        everyones = in_terms_of(classes, everyones)
    outputs = request.outputs or (tuple(train.columns) if train.columns else None)
    later = replace(
        request, shape=train.X.shape[1:], earlier=train.reading, task=task, outputs=outputs
    )
    if task == Task.CLASSIFY:
        later = replace(later, text_classes=text_classes(known))

    def other(path: object, split: str) -> Dataset | None:
        if not isinstance(path, Path):
            return None
        with ranks.together():
            table = args.labels if path == args.data else None
            found, given = read_labelled(path, replace(later, split=split, table=table))
        if task != Task.CLASSIFY:
            return found
        texts = np.array([text for part in ranks.gather(label_texts(given)) for text in part])
        unknown = texts[~np.isin(texts, label_texts(known))]
        if split == "test" or len(unknown) == len(texts):  # `fit` warns of the validation set's
            report_unknown(str(path), unknown, len(texts), known)
        return replace(found, y=in_terms_of(known, given))

    try:
        valid = other(args.valid, "validation")
        return Sets(train, valid, other(args.test, "test"), task, everyones)
    except ShiftedIndices:
        from_zero = replace(request, given=replace(request.given, index_base=0))
        return read_sets(args, from_zero, ranks, classes)


def _contents(data: Dataset, task: Task, ranks: Ranks) -> str:
    if task != Task.CLASSIFY:
        width = math.prod(np.asarray(data.y).shape[1:])
        real = "real target" if width == 1 else "real targets"
        kind = "labels, several an image" if task == Task.MULTILABEL else real
        columns = f": {', '.join(data.columns[:_LISTED_CLASSES])}" if data.columns else ""
        return f"with {width} {kind}{printable(columns)}"
    counts = sum(ranks.gather(Counter(label_texts(np.asarray(data.y)))), Counter[str]())
    names = sorted(
        counts, key=lambda name: (len(name), name) if name.isdecimal() else (math.inf, name)
    )
    classes = ", ".join(f"{name} ({counts[name]:,})" for name in names[:_LISTED_CLASSES])
    more = ", ..." if len(names) > _LISTED_CLASSES else ""
    return f"in {len(counts)} classes: {printable(classes)}{more}"


def describe(args: argparse.Namespace, sets: Sets, ranks: Ranks) -> None:
    roles = ("training", args.data), ("validating", args.valid), ("testing", args.test)
    for (role, path), data in zip(roles, sets[:3], strict=True):
        if data:
            source = f"the {data.split} split of {path}" if data.split else str(path)
            images = f"{ranks.total(len(data.X)):,} images of {describe_shape(data.X.shape[1:])}"
            progress.say(f"{role} on {source}: {images} {_contents(data, sets.task, ranks)}")


def _doubt_of_task(args: argparse.Namespace, sets: Sets) -> str | None:
    labels = sets.labels
    if args.task or args.warm_start or labels.ndim != 1:
        return None
    if sets.task == Task.REGRESS and not are_continuous(labels):
        advice = "to take their few values as classes, give --task classify"
        return f"the labels are taken as real targets; {advice}"
    if sets.task != Task.CLASSIFY:
        return None
    counts = Counter(label_texts(labels)).most_common()
    smallest, least = counts[-1]
    if len(counts) > _LISTED_CLASSES and least < _FEW_IMAGES and smallest.isdecimal():
        return "the labels are taken as classes; to predict them as numbers, give --task regress"
    return None


def _rare_class(args: argparse.Namespace, sets: Sets) -> str | None:
    counts = Counter(map(printable, label_texts(sets.labels))).most_common()
    (largest, most), (smallest, least) = counts[0], counts[-1]
    scarcity = f"the class {smallest} has only {least:,} images"
    if least < _SMALL_SHARE * most and not (args.class_weight or args.recall):
        advice = f"try --recall {shlex.quote(f'{smallest}=0.9')}, or --class-weight balanced"
        return f"{scarcity}, against {most:,} in {largest}, and may never be predicted; {advice}"
    return f"{scarcity}, too few to learn it well" if least < _FEW_IMAGES else None


def _rare_label(args: argparse.Namespace, sets: Sets) -> str | None:
    """Of several an image."""
    counts = np.count_nonzero(sets.labels.reshape(len(sets.labels), -1), axis=0)
    name = printable(label_texts(sets.classes)[counts.argmin()])
    least = int(counts.min())
    others = len(sets.labels) - least
    scarcity = f"the label {name} has only {least:,} images"
    if 0 < least < _SMALL_SHARE * others and not args.recall:
        advice = f"try --recall {shlex.quote(f'{name}=0.9')}"
        return f"{scarcity}, against {others:,} without it, and may never be predicted; {advice}"
    return f"{scarcity}, too few to learn it well" if least < _FEW_IMAGES else None


def advise(args: argparse.Namespace, sets: Sets, ranks: Ranks) -> None:
    if sets.test:
        warn_of_copies(f"the test set, {args.test},", sets.test.X, sets.train.X, ranks.gather)
    from_scratch = not (args.pretrained or args.warm_start)
    are_large = min(sets.train.X.shape[1:3]) >= _LARGE_SIDE
    if from_scratch and are_large and len(sets.labels) < _FEW_PHOTOS:
        progress.say(
            "with so few large images, training from scratch is slow and seldom accurate; "
            "try --pretrained auto"
        )
    doubts = [_doubt_of_task(args, sets)]
    if sets.task == Task.CLASSIFY:
        doubts.append(_rare_class(args, sets))
    elif sets.task == Task.MULTILABEL:
        doubts.append(_rare_label(args, sets))
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=1)
