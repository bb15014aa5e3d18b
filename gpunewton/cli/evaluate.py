"""Show a model's accuracy, figures for each class, and the confusion matrix.

gpunewton evaluate model.safetensors mnist/
gpunewton evaluate model.safetensors held-out-photos/ --report page.html
gpunewton evaluate model.safetensors held-out-photos/ --json
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.labels import label_texts
from ..data.tasks import Task
from ..io.model_terms import in_columns
from ..io.readers.base import Dataset
from ..support import progress
from ..support.text import listed
from . import metrics, pages, predict, report
from .blocks import each_block
from .data import read_labelled, request_for
from .metrics import Summary, Table


class Verdict(NamedTuple):
    summary: Summary
    facts: Callable[[int], dict[str, str]]  # of an image, for its caption
    wrongness: np.ndarray  # of each image; -inf where it is right


def add_arguments(parser: argparse.ArgumentParser) -> None:
    predict.add_model_and_data(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    parser.add_argument(
        "--report", type=Path, metavar="FILE", help="write an HTML page with the worst mistakes"
    )


def _judge_classes(model: Any, data: Dataset, labels: np.ndarray, path: Path) -> Verdict:
    classes, texts = label_texts(model.classes_), label_texts(labels)
    if unknown := sorted(set(texts) - set(classes)):
        warnings.warn(
            f"{path} has classes that the model lacks, which count as wrong: {listed(unknown)}",
            stacklevel=1,
        )
    names = classes + unknown
    places = {name: number for number, name in enumerate(names)}
    true = np.array([places[text] for text in texts])
    predicted = np.empty_like(true)
    confidence = np.empty(len(true))
    reliability = metrics.Reliability()

    def judge(span: slice, model: Any, images: Any) -> None:
        kind, scores = predict.class_scores(model, images)
        predicted[span] = scores.argmax(axis=1)
        confidence[span] = scores.max(axis=1)
        if kind == "probability":
            given = (scores * (true[span, None] == np.arange(len(classes)))).sum(axis=1)
            reliability.add(given, scores.max(axis=1), predicted[span] == true[span])

    each_block(model, data, judge)
    summary = metrics.of_classes(names, true, predicted) | reliability.summary()

    def facts(image: int) -> dict[str, str]:
        share = f" ({confidence[image]:.0%})" if "reliability" in summary else ""
        return {"predicted": names[predicted[image]] + share, "labelled": texts[image]}

    return Verdict(summary, facts, np.where(true != predicted, confidence, -np.inf))


def _rows(model: Any, labels: np.ndarray, path: Path) -> np.ndarray:
    rows = labels.reshape(len(labels), -1)
    if rows.shape[1] != (outputs := model.network_.classes):
        raise ValueError(
            f"{path}: its labels have {rows.shape[1]} columns, but the model has {outputs} outputs"
        )
    return rows


def _judge_labels(model: Any, data: Dataset, labels: np.ndarray, path: Path) -> Verdict:
    names = label_texts(model.classes_)
    rows = _rows(model, labels, path)
    counts = metrics.LabelCounts(names)
    reliability = metrics.Reliability()
    wrongness = np.empty(len(rows))
    answers: list[np.ndarray] = []  # a bit a label

    def judge(span: slice, model: Any, images: Any) -> None:
        kind, scores = predict.class_scores(model, images)
        true = rows[span] != 0
        marks = scores > 0.5
        counts.add(true, marks)
        answers.extend(np.packbits(marks, axis=1))
        wrongness[span] = np.where(marks != true, np.abs(scores - 0.5), -np.inf).max(axis=1)
        if kind == "probability":
            given = np.where(true, scores, 1 - scores)
            reliability.add(given, np.maximum(scores, 1 - scores), marks == true)

    def facts(image: int) -> dict[str, str]:
        marks = np.unpackbits(answers[image], count=len(names))
        both = {"predicted": marks, "labelled": rows[image]}
        return {what: ", ".join(np.compress(own, names)) or "none" for what, own in both.items()}

    each_block(model, data, judge)
    return Verdict(counts.summary() | reliability.summary(), facts, wrongness)


def _judge_values(model: Any, data: Dataset, labels: np.ndarray, path: Path) -> Verdict:
    true = _rows(model, labels, path)
    values = model.predict(data.images).reshape(true.shape)
    units = model.model_.target_units[1]

    def shown(row: np.ndarray) -> str:
        pairs = zip(row[:, None], units, strict=True)
        return ", ".join(predict.target_texts(value, unit, 3)[0] for value, unit in pairs)

    return Verdict(
        metrics.of_values(label_texts(model.model_.classes), true, values),
        lambda image: {"predicted": shown(values[image]), "labelled": shown(true[image])},
        (np.abs(values - true) / units).max(axis=1),
    )


_JUDGES = {
    Task.CLASSIFY: _judge_classes,
    Task.MULTILABEL: _judge_labels,
    Task.REGRESS: _judge_values,
}


def _aligned(table: Table, least: int) -> list[str]:
    encoding = sys.stdout.encoding or "utf-8"  # what it lacks is shown by escapes, which are wider
    table = [
        [c.encode(encoding, "backslashreplace").decode(encoding) for c in row] for row in table
    ]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return [
        row[0].ljust(first)
        + "".join(
            cell.rjust(max(width + 2, least)) for cell, width in zip(row[1:], widths, strict=True)
        )
        for row in table
    ]


def _tables(summary: Summary) -> str:
    lines = [*metrics.headlines(summary), "", *_aligned(metrics.figures(summary), 11)]
    if "confusion" in summary and summary["confusion"].size > metrics.LARGEST_MATRIX:
        lines += ["", "the commonest confusions; --json gives the whole matrix"]
        lines += _aligned(metrics.commonest_confusions(summary), 11)
    elif "confusion" in summary:
        lines += ["", "confusion matrix: a row is the true class, a column the predicted one"]
        lines += _aligned(metrics.confusion(summary), 2 + len(str(summary["images"])))
    return "\n".join(lines)


def run(args: argparse.Namespace) -> None:
    model = predict.load_model(args)
    request = replace(request_for(model, args, labels=True), streams=True)
    found, _ = read_labelled(args.data, request)
    if args.report:
        pages.check(args.report, [args.model, args.data, args.labels, *found.sources])
    labels = in_columns(args.data, found, request.outputs)
    with progress.job("predicting", total=len(labels)):
        summary, facts, wrongness = _JUDGES[model.model_.task](model, found, labels, args.data)
    sys.stdout.writelines(metrics.json_pieces(summary) if args.json else [_tables(summary)])
    print()
    if args.report:
        worst = np.argsort(-wrongness, kind="stable")[: report.MOST_MISTAKES]
        mistakes = [
            pages.figure(pages.pixels_of(found, k), pages.name_of(found, k), facts(k))
            for k in worst
            if wrongness[k] > -np.inf
        ]
        pages.write(
            args.report, f"{args.model.name} on {args.data}", report.parts(summary, mistakes)
        )
