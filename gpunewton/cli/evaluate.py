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
from typing import NamedTuple

import numpy as np

from ..data.labels import label_texts
from ..data.tasks import Task
from ..estimators.base import Estimator
from ..io.readers.base import Dataset
from ..support import progress
from ..support.arrays import Array
from ..support.text import listed
from . import metrics, pages, predict, report, texts
from .blocks import each_block
from .data import read_labelled, request_for
from .metrics import Summary, Table


class Verdict(NamedTuple):
    summary: Summary
    facts: Callable[[int], list[str]]  # what an image was predicted and labelled as
    wrongness: np.ndarray  # of each image; -inf where it is right


def add_arguments(parser: argparse.ArgumentParser) -> None:
    predict.add_model_and_data(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    pages.add_argument(parser, "the worst mistakes")


def _judge_classes(model: Estimator, data: Dataset, labels: np.ndarray, path: Path) -> Verdict:
    coding = model._coding
    classes, given_texts = label_texts(coding.classes), label_texts(labels)
    if unknown := sorted(set(given_texts) - set(classes)):
        warnings.warn(
            f"{path} has classes that the model lacks, which count as wrong: {listed(unknown)}",
            stacklevel=1,
        )
    names = classes + unknown
    places = {name: number for number, name in enumerate(names)}
    true = np.array([places[text] for text in given_texts])
    predicted = np.empty_like(true)
    confidence = np.empty(len(true))
    reliability = metrics.Reliability()

    def judge(span: slice, model: Estimator, images: Array) -> None:
        scores = model._answers(images, coding.scores)
        predicted[span] = scores.argmax(axis=1)
        confidence[span] = scores.max(axis=1)
        if coding.loss != "squared":
            given = (scores * (true[span, None] == np.arange(len(classes)))).sum(axis=1)
            reliability.add(given, scores.max(axis=1), predicted[span] == true[span])

    each_block(model, data, judge)
    summary = metrics.of_classes(names, true, predicted) | reliability.summary()

    def facts(image: int) -> list[str]:
        share = f" ({confidence[image]:.0%})" if "reliability" in summary else ""
        return [names[predicted[image]] + share, given_texts[image]]

    return Verdict(summary, facts, np.where(true != predicted, confidence, -np.inf))


def _rows(model: Estimator, labels: np.ndarray, path: Path) -> np.ndarray:
    rows = labels.reshape(len(labels), -1)
    if rows.shape[1] != (outputs := model.network_.classes):
        raise ValueError(
            f"{path}: its labels have {rows.shape[1]} columns, but the model has {outputs} outputs"
        )
    return rows


def _judge_labels(model: Estimator, data: Dataset, labels: np.ndarray, path: Path) -> Verdict:
    coding = model._coding
    rows = _rows(model, labels, path)
    counts = metrics.LabelCounts(label_texts(coding.classes))
    reliability = metrics.Reliability()
    wrongness = np.empty(len(rows))
    answers: list[np.ndarray] = []  # a bit a label

    def judge(span: slice, model: Estimator, images: Array) -> None:
        scores = model._answers(images, coding.scores)
        true = rows[span] != 0
        marks = scores > 0.5
        counts.add(true, marks)
        answers.extend(np.packbits(marks, axis=1))
        wrongness[span] = np.where(marks != true, np.abs(scores - 0.5), -np.inf).max(axis=1)
        if coding.loss != "squared":
            given = np.where(true, scores, 1 - scores)
            reliability.add(given, np.maximum(scores, 1 - scores), marks == true)

    def facts(image: int) -> list[str]:
        both = np.array([np.unpackbits(answers[image], count=rows.shape[1]), rows[image]])
        return [text or "none" for text in texts.of_images(model.model_, both, ", ")]

    each_block(model, data, judge)
    return Verdict(counts.summary() | reliability.summary(), facts, wrongness)


def _judge_values(model: Estimator, data: Dataset, labels: np.ndarray, path: Path) -> Verdict:
    fitted = model.model_
    assert fitted.target_units is not None
    true = _rows(model, labels, path)
    values = model.predict(data.images).reshape(true.shape)
    return Verdict(
        metrics.of_values(label_texts(fitted.classes), true, values),
        lambda image: texts.of_images(fitted, np.array([values[image], true[image]]), ", ", 3),
        (np.abs(values - true) / fitted.target_units[1]).max(axis=1),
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
    found, labels = read_labelled(args.data, request)
    pages.check(args, [found])
    with progress.job("predicting", total=len(labels)):
        summary, facts, wrongness = _JUDGES[model.model_.task](model, found, labels, args.data)
    sys.stdout.writelines(metrics.json_pieces(summary) if args.json else [_tables(summary)])
    print()
    if args.report:
        worst = np.argsort(-wrongness, kind="stable")[: report.MOST_MISTAKES]
        mistakes = [
            pages.figure_of(found, k, dict(zip(("predicted", "labelled"), facts(k), strict=True)))
            for k in worst
            if wrongness[k] > -np.inf
        ]
        pages.write(
            args.report, f"{args.model.name} on {args.data}", report.parts(summary, mistakes)
        )
