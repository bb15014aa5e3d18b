"""Show a model's accuracy, its AUROC, figures for each class, and the confusion matrix.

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
from ..engine.account import byte_limit
from ..estimators.base import Estimator
from ..io.readers.base import Dataset
from ..support import progress
from ..support.text import listed
from . import metrics, pages, predict, report, texts
from .blocks import outputs_in_blocks
from .copies import Copies
from .data import read_labelled, request_for
from .metrics import Summary, Table
from .ranking import Ranking


class Verdict(NamedTuple):
    summary: Summary
    facts: Callable[[int], list[str]]  # what an image was predicted and labelled as
    wrongness: np.ndarray  # of each image; -inf where it is right
    ranking: Ranking | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    predict.add_model_and_data(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    pages.add_argument(parser, "the worst mistakes")


def _new_ranking(model: Estimator, images: int, truth: Callable[[int], np.ndarray]) -> Ranking:
    fitted = model.model_
    limit = byte_limit(model.memory_limit)
    return Ranking(images, len(fitted.classes), fitted.theta.dtype, limit, truth)


def _judge_classes(model: Estimator, copies: Copies, labels: np.ndarray, path: Path) -> Verdict:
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
    ranking = _new_ranking(model, len(true), lambda number: true == number)
    # Two outputs that are no probabilities decide by their difference.
    ranks_by_difference = coding.loss == "squared" and len(classes) == 2
    for span, outputs in outputs_in_blocks(model, copies.data):
        scores = coding.scores(outputs)
        predicted[span] = coding.decide(outputs)
        confidence[span] = scores[np.arange(len(scores)), predicted[span]]
        ranking.add(span, scores - scores[:, ::-1] if ranks_by_difference else scores)
        if coding.loss != "squared":
            given = scores.sum(axis=1, where=true[span, None] == np.arange(len(classes)))
            # The probabilities are judged by the likeliest class, wherever the decision lies.
            reliability.add(given, scores.max(axis=1), scores.argmax(axis=1) == true[span])
    summary = metrics.of_classes(names, true, predicted, ranking, copies.groups(true))
    summary |= reliability.summary()

    def facts(image: int) -> list[str]:
        share = f" ({confidence[image]:.0%})" if "reliability" in summary else ""
        return [names[predicted[image]] + share, given_texts[image]]

    return Verdict(summary, facts, np.where(true != predicted, confidence, -np.inf), ranking)


def _judge_labels(model: Estimator, copies: Copies, rows: np.ndarray) -> Verdict:
    coding = model._coding
    sums = np.zeros((3, coding.outputs), int)
    reliability = metrics.Reliability()
    wrongness = np.empty(len(rows))
    ranking = _new_ranking(model, len(rows), lambda number: rows[:, number] != 0)
    answers: list[np.ndarray] = []  # a bit a label
    for span, outputs in outputs_in_blocks(model, copies.data):
        scores = coding.scores(outputs)
        true = rows[span] != 0
        marks = coding.decide(outputs) != 0
        ranking.add(span, scores)
        sums += [own.sum(axis=0) for own in (true & marks, true, marks)]
        answers.extend(np.packbits(marks, axis=1))
        given = np.where(true, scores, 1 - scores)
        wrongness[span] = np.where(marks != true, 1 - given, -np.inf).max(axis=1)
        if coding.loss != "squared":
            reliability.add(given, np.maximum(scores, 1 - scores), (scores > 0.5) == true)

    def facts(image: int) -> list[str]:
        both = np.array([np.unpackbits(answers[image], count=rows.shape[1]), rows[image]])
        return [text or "none" for text in texts.of_images(model.model_, both, ", ")]

    names = label_texts(coding.classes)
    summary = metrics.of_marks(names, sums, wrongness == -np.inf, ranking, copies.groups(rows))
    return Verdict(summary | reliability.summary(), facts, wrongness, ranking)


def _judge(model: Estimator, data: Dataset, labels: np.ndarray, path: Path) -> Verdict:
    fitted = model.model_
    copies = Copies(data, byte_limit(model.memory_limit))
    if fitted.task == Task.CLASSIFY:
        return _judge_classes(model, copies, labels, path)
    true = labels.reshape(len(labels), -1)
    if true.shape[1] != (outputs := fitted.network.classes):
        raise ValueError(
            f"{path}: its labels have {true.shape[1]} columns, but the model has {outputs} outputs"
        )
    if fitted.target_units is None:
        return _judge_labels(model, copies, true)
    values = model.predict(copies.data.images).reshape(true.shape)
    return Verdict(
        metrics.of_values(label_texts(fitted.classes), true, values, copies.groups(true)),
        lambda image: texts.of_images(fitted, np.array([values[image], true[image]]), ", ", 3),
        (np.abs(values - true) / fitted.target_units[1]).max(axis=1),
    )


def _aligned(table: Table, least: int) -> list[str]:
    encoding = sys.stdout.encoding or "utf-8"  # what it lacks is shown by escapes, which are wider
    table = [
        [c.encode(encoding, "backslashreplace").decode(encoding) for c in row] for row in table
    ]
    first, *others = (max(map(len, column)) for column in zip(*table, strict=True))
    widths = [max(width + 2, least) for width in others]
    return [label.ljust(first) + "".join(map(str.rjust, cells, widths)) for label, *cells in table]


def _tables(summary: Summary) -> str:
    lines = [*metrics.headlines(summary), "", *_aligned(metrics.figures(summary), 11)]
    if (confusion := summary.get("confusion")) and confusion.is_large:
        lines += ["", "the commonest confusions; --json gives the whole matrix"]
        lines += _aligned(confusion.table(), 11)
    elif confusion:
        lines += ["", "confusion matrix: a row is the true class, a column the predicted one"]
        lines += _aligned(confusion.table(), 2 + len(str(summary["images"])))
    return "\n".join(lines)


def run(args: argparse.Namespace) -> None:
    model = predict.load_model(args)
    found, labels = read_labelled(args.data, replace(request_for(model, args), streams=True))
    pages.check(args, [found])
    with progress.job("predicting", total=len(labels)):
        summary, facts, wrongness, ranking = _judge(model, found, labels, args.data)
    sys.stdout.writelines(metrics.json_pieces(summary) if args.json else [_tables(summary)])
    print()
    if args.report:
        worst = np.argsort(-wrongness, kind="stable")[: report.MOST_MISTAKES]
        mistakes = [
            pages.figure_of(found, k, dict(zip(("predicted", "labelled"), facts(k), strict=True)))
            for k in worst
            if wrongness[k] > -np.inf
        ]
        title = f"{args.model.name} on {args.data}"
        pages.write(args.report, title, report.parts(summary, ranking, mistakes))
