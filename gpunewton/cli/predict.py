"""Write a model's prediction for each image, as CSV with the columns id and label.

gpunewton predict model.safetensors new-photos/ > labels.csv
gpunewton predict model.safetensors new-photos/ --top 3
gpunewton predict model.safetensors test.csv --proba
"""

from __future__ import annotations

import argparse
import csv
import io
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..estimators.loading import load
from ..io import datasets
from . import options
from .data import label_texts, request_for, task_of
from .options import UsageError


def add_model_and_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file that train wrote")
    parser.add_argument("data", type=Path, metavar="DATA", help="a folder or file of images")
    options.add_data(parser)
    options.add_backend(parser, dtype=False, limit=False)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_and_data(parser)
    parser.add_argument(
        "--proba", action="store_true", help="add a column of probabilities for each class"
    )
    parser.add_argument(
        "--top",
        type=options.positive,
        metavar="K",
        help="the K likeliest classes, with their probabilities",
    )


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    formula = re.match(r"\s*[=+\-@]|[\t\r\n]", cell) and not re.fullmatch(
        r"[-+]\d+(\.\d+)?(e[-+]\d+)?", cell
    )
    return f"'{cell}" if formula else cell


def class_scores(model: Any, X: np.ndarray) -> tuple[str, np.ndarray]:
    """Probabilities, (images, classes); or the outputs, of a model that has none."""
    if hasattr(model, "predict_proba"):
        return "probability", model.predict_proba(X)
    outputs = model.decision_function(X)
    return "score", np.stack(
        [1 - outputs, 1 + outputs], axis=1
    ) / 2 if outputs.ndim == 1 else outputs


def _numbers(values: np.ndarray) -> list[str]:
    return [f"{value:.6g}" for value in values.tolist()]


def _columns(model: Any, X: np.ndarray, args: argparse.Namespace) -> list[tuple[str, list[str]]]:
    task, names = task_of(model), label_texts(model.model_.classes)
    if task == "regress":
        values = model.predict(X).reshape(len(X), -1)
        names = ["label"] if len(names) == 1 else names
        return [(name, _numbers(column)) for name, column in zip(names, values.T, strict=True)]
    kind, scores = class_scores(model, X)
    if task == "multilabel":
        columns = [("label", ["|".join(np.compress(row > 0.5, names)) for row in scores])]
    else:
        # Probabilities may round to a tie that the outputs do not have.
        tied = (scores == scores.max(axis=1, keepdims=True)).sum(axis=1) > 1
        labels = model.classes_[scores.argmax(axis=1)]
        if tied.any():
            labels[tied] = model.predict(X[tied])
        columns = [("label", label_texts(labels))]
    for rank, numbers in enumerate(
        np.argsort(-scores, axis=1, kind="stable").T[: args.top or 0], 1
    ):
        if rank > 1 or task == "multilabel":
            columns.append((f"label_{rank}", [names[number] for number in numbers]))
        name = kind if rank == 1 and task == "classify" else f"{kind}_{rank}"
        columns.append((name, _numbers(scores[np.arange(len(X)), numbers])))
    if args.proba:
        columns += [
            (f"p({name})", _numbers(column)) for name, column in zip(names, scores.T, strict=True)
        ]
    return columns


def run(args: argparse.Namespace) -> None:
    model = load(args.model, args.backend)
    if task_of(model) == "regress" and (args.proba or args.top):
        raise UsageError(
            f"--proba and --top are for classifiers, and {args.model} predicts real values"
        )
    if args.proba and not hasattr(model, "predict_proba"):
        raise UsageError(
            "--proba needs a model trained with --loss cross_entropy; --top ranks the outputs of "
            "any"
        )
    found = datasets.read(args.data, request_for(model, args, labels=False))
    ids = found.names or list(map(str, range(len(found.X))))
    header, columns = zip(("id", ids), *_columns(model, found.X, args), strict=True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    for row in [header, *zip(*columns, strict=True)]:
        # Semicolons too, as they separate cells in many countries' spreadsheets.
        quoting = csv.QUOTE_ALL if re.search(r"[;\t\r]", "".join(row)) else csv.QUOTE_MINIMAL
        csv.writer(sys.stdout, lineterminator="\n", quoting=quoting).writerow(map(as_text, row))  # type: ignore[arg-type]
