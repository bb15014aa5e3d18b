"""Write a model's prediction for each image, as CSV with the columns id and label.

gpunewton predict model.safetensors new-photos/ > labels.csv
gpunewton predict model.safetensors *.jpg --top 3
gpunewton predict model.safetensors test.csv --proba
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.labels import label_texts
from ..data.tasks import Task
from ..estimators.base import Estimator
from ..estimators.loading import load
from ..io import datasets
from ..io.readers.base import Dataset, Request
from ..io.record import PRECISIONS
from ..support import progress
from ..support.arrays import Array
from ..support.text import printable
from . import csv_output, options, texts
from .blocks import each_block
from .data import request_for
from .options import UsageError

_FLOAT_DIGITS = 8


def add_model_and_data(
    parser: argparse.ArgumentParser, data: str = "a folder or file of images", several: bool = False
) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file that train wrote")
    how: dict[str, Any] = {"nargs": "+"} if several else {"type": Path}
    parser.add_argument("data", metavar="DATA", help=data, **how)
    options.add_data(parser)
    options.add_backend(parser, dtype=False)
    parser.add_argument(
        "--precision", choices=PRECISIONS, help="full keeps a GPU's tensor cores out (the model's)"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_and_data(parser, "a folder or file of images, or several", several=True)
    parser.add_argument(
        "--proba", action="store_true", help="add a column of probabilities for each class"
    )
    parser.add_argument(
        "--top",
        type=options.positive,
        metavar="K",
        help="the K likeliest classes, with their probabilities",
    )


def load_model(args: argparse.Namespace) -> Estimator:
    model = load(args.model, args.backend).set_params(memory_limit=args.memory_limit)
    return model.set_params(precision=args.precision or model.precision)


def _numbers(values: np.ndarray) -> list[str]:
    """With the fewest digits that tell each from every other number of its type."""
    return [str(value).removesuffix(".0") for value in values]


class _Answers(NamedTuple):
    """For some images."""

    columns: list[tuple[str, list[str]]]
    shares: np.ndarray | None = None  # of every class, made into text only a row at a time


def _answers(model: Estimator, X: Array, args: argparse.Namespace) -> _Answers:
    coding = model._coding
    names = label_texts(coding.classes)
    outputs = model._answers(X, np.asarray)
    labels = coding.decode(coding.decide(outputs))
    if coding.task == Task.REGRESS:
        values = texts.of_targets(model.model_, labels, _FLOAT_DIGITS)
        return _Answers(list(zip(["label"] if len(names) == 1 else names, values, strict=True)))
    columns = [("label", texts.of_images(model.model_, labels))]
    if not (args.top or args.proba):
        return _Answers(columns)
    scores = coding.scores(outputs)
    kind = "score" if coding.loss == "squared" else "probability"
    # By the outputs, as probabilities may round to a tie.
    ranking = np.argsort(-coding.by_class(outputs), axis=1, kind="stable").T[: args.top or 0]
    for rank, numbers in enumerate(ranking, 1):
        is_the_label = rank == 1 and coding.task == Task.CLASSIFY
        if not is_the_label:
            columns.append((f"label_{rank}", [names[number] for number in numbers]))
        shares = _numbers(scores[np.arange(len(scores)), numbers])
        columns.append((kind if is_the_label else f"{kind}_{rank}", shares))
    return _Answers(columns, scores if args.proba else None)


def _runs(paths: list[str]) -> Iterator[tuple[list[str], bool]]:
    """Each path by itself, but image files in a row together; and whether they are such."""

    def is_picture(path: str) -> bool:
        try:
            return datasets.is_picture(Path(path))
        except (ValueError, OSError):  # which reading it reports
            return False

    for are_pictures, run in groupby(paths, is_picture):
        if are_pictures:
            yield list(run), True
        else:
            yield from (([path], False) for path in run)


def _named_sets(
    paths: list[str], request: Request, problems: list[str]
) -> Iterator[tuple[list[str], Dataset]]:
    """With several paths, each id begins with its own, and a bad one only adds to `problems`."""
    if len(paths) == 1:
        found = datasets.read(paths[0], request)
        yield csv_output.ids_of(found), found
        return
    for run, are_pictures in _runs(paths):
        try:
            found = (
                datasets.read_pictures(run, request)
                if are_pictures
                else datasets.read(run[0], request)
            )
        except (ValueError, OSError) as error:
            problems.append(str(error))
            continue
        start = "" if are_pictures else run[0].rstrip("/") + ("/" if found.names else ":")
        yield [start + name for name in csv_output.ids_of(found)], found


class _Table:
    """Written a block at a time. Its header comes with its first row."""

    def __init__(self, model: Estimator, args: argparse.Namespace) -> None:
        self._model = model
        self._args = args
        self.rows = 0

    def _write(self, ids: list[str], answers: _Answers, kept: list[int]) -> None:
        names, columns = zip(("id", ids), *answers.columns, strict=True)
        shares = answers.shares
        if shares is not None:
            names += tuple(f"p({name})" for name in label_texts(self._model.model_.classes))

        def row(image: int) -> list[str]:
            cells = [column[image] for column in columns]
            return cells if shares is None else cells + _numbers(shares[image])

        csv_output.write(names if kept and not self.rows else None, map(row, kept))
        self.rows += len(kept)

    def add(self, ids: list[str], data: Dataset) -> None:
        """All but the images that prove to be damaged."""

        def add_block(span: slice, model: Estimator, images: Array) -> None:
            answers = _answers(model, images, self._args)
            rows = range(span.start, span.stop)
            kept = [k for k, row in enumerate(rows) if row not in data.damaged]
            self._write(ids[span], answers, kept)

        # On a terminal, one bar for all the blocks would stand among their rows.
        bar = nullcontext() if sys.stdout.isatty() else progress.job("predicting", total=len(ids))
        with bar:
            each_block(self._model, data, add_block)


def run(args: argparse.Namespace) -> int:
    model = load_model(args)
    if model.model_.task == Task.REGRESS and (args.proba or args.top):
        raise UsageError(
            f"--proba and --top are for classifiers, and {args.model} predicts real values"
        )
    if args.proba and not hasattr(model, "predict_proba"):
        raise UsageError(
            "--proba needs a model trained with --loss cross_entropy; --top ranks the outputs of "
            "any"
        )
    request = replace(request_for(model, args, labels=False), streams=True, spares_damaged=True)
    table = _Table(model, args)
    problems: list[str] = []
    for ids, found in _named_sets(args.data, request, problems):
        table.add(ids, found)
        problems += [problem for _, problem in sorted(found.damaged.items())]
    sys.stdout.flush()
    for problem in problems:
        print(f"gpunewton: error: {printable(problem)}", file=sys.stderr)
    if problems:
        counts = f"{table.rows:,} labelled, and {len(problems):,} left out"
        print(f"gpunewton: {counts}", file=sys.stderr)
    return int(bool(problems))
