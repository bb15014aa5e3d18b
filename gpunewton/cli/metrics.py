"""The figures that `evaluate` gives, and their tables."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..estimators.coding import r_squared
from ..support import intervals
from ..support.text import printable
from .ranking import Curve, Ranking

Summary = dict[str, Any]
Table = list[list[str]]  # with its heading first

_LARGEST_MATRIX = 100  # classes, of a confusion matrix that is shown whole
_MOST_CONFUSIONS = 20
_BINS = 10  # of confidence
_LEAST_PROBABILITY = 1e-15
_RANKING_FIGURES = ("auroc", "average_precision")


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _of_curve(curve: Curve | None) -> Summary:
    return {name: getattr(curve, name) if curve else None for name in _RANKING_FIGURES}


def _mean_ranking(rows: list[Summary]) -> Summary:
    """Over the classes that have these figures."""
    ranked = [row for row in rows if row["auroc"] is not None]
    return {
        name: _share(sum(row[name] for row in ranked), len(ranked)) for name in _RANKING_FIGURES
    }


def of_marks(
    labels: list[str], sums: np.ndarray, is_right: np.ndarray, ranking: Ranking, groups: np.ndarray
) -> Summary:
    """The rows of `sums` count how often each label was rightly claimed, present and claimed.
    `is_right` says whether all of an image's labels are, and `groups` which images are copies."""
    rows = [
        {
            "label": labels[number],
            "images": present,
            "precision": _share(right, claimed),
            "recall": _share(right, present),
            "f1": _share(2 * right, present + claimed),
            **_of_curve(ranking.curve(number)),
        }
        for number, (right, present, claimed) in enumerate(sums.T.tolist())
    ]
    accuracy = float(is_right.mean())
    independent = intervals.independent_images(np.ones(len(groups)), groups)
    return {
        "accuracy": accuracy,
        "accuracy_interval": intervals.of_share(accuracy, independent),
        "images": len(is_right),
        **_mean_ranking(rows),
        "classes": rows,
    }


class Confusion(NamedTuple):
    """A matrix with a row for each true class. It is never whole, as most pairs never occur."""

    labels: list[str]
    true: np.ndarray  # each image's number among them
    predicted: np.ndarray

    @property
    def is_large(self) -> bool:
        return len(self.labels) > _LARGEST_MATRIX

    def rows(self) -> Iterator[list[int]]:
        size = len(self.labels)
        for number in range(size):
            yield np.bincount(self.predicted[self.true == number], minlength=size).tolist()

    def table(self) -> Table:
        """The matrix, or in place of one that is too large to read, the commonest confusions."""
        labels = list(map(printable, self.labels))
        if not self.is_large:
            rows = zip(labels, self.rows(), strict=True)
            return [["", *labels], *([label, *map(str, row)] for label, row in rows)]
        pairs = zip(self.true.tolist(), self.predicted.tolist(), strict=True)
        wrong = Counter(pair for pair in pairs if pair[0] != pair[1]).most_common(_MOST_CONFUSIONS)
        cells = ([labels[true], labels[other], str(count)] for (true, other), count in wrong)
        return [["true", "predicted", "images"], *cells]


def of_classes(
    labels: list[str], true: np.ndarray, predicted: np.ndarray, ranking: Ranking, groups: np.ndarray
) -> Summary:
    """From each image's numbers among the labels. Of two classes, the one that is sought is taken
    to be the rarer, or else the second."""
    is_right = true == predicted
    sums = [np.bincount(own, minlength=len(labels)) for own in (true[is_right], true, predicted)]
    summary = of_marks(labels, np.array(sums), is_right, ranking, groups)
    if ranking.classes == 2:
        first, second = summary["classes"][:2]
        sought = first if first["images"] < second["images"] else second
        summary |= _mean_ranking([sought]) | {"positive_class": sought["label"]}
    balanced = float(np.mean([row["recall"] for row in summary["classes"] if row["images"]]))
    overall = {"accuracy": summary["accuracy"], "balanced_accuracy": balanced}
    return overall | summary | {"confusion": Confusion(labels, true, predicted)}


class Reliability:
    """Sums over answers that have probabilities.

    The calibration error is the mean gap between confidence and accuracy, over bins of confidence.
    """

    def __init__(self) -> None:
        self._sums = np.zeros((3, _BINS))
        self._loss = 0.0

    def add(self, given: np.ndarray, confidence: np.ndarray, is_right: np.ndarray) -> None:
        """`given` is each true label's probability, and `confidence` each answer's."""
        numbers = np.minimum(confidence * _BINS, _BINS - 1).astype(int).ravel()
        weights = None, confidence.ravel(), is_right.ravel()
        self._sums += [np.bincount(numbers, own, _BINS) for own in weights]
        self._loss -= float(np.log(np.maximum(given, _LEAST_PROBABILITY), dtype=float).sum())

    def summary(self) -> Summary:
        """Empty, if nothing was added."""
        counts, confidences, rights = self._sums
        if not counts.any():
            return {}
        return {
            "log_loss": self._loss / float(counts.sum()),
            "calibration_error": float(abs(confidences - rights).sum() / counts.sum()),
            "reliability": [
                {"images": int(count), "confidence": sure / count, "accuracy": right / count}
                for count, sure, right in self._sums.T.tolist()
                if count
            ],
        }


def of_values(
    names: list[str], true: np.ndarray, predicted: np.ndarray, groups: np.ndarray
) -> Summary:
    errors = predicted - true
    squares = np.square(errors).mean(axis=0)
    r2 = r_squared(squares, true.var(axis=0))
    columns = np.column_stack([r2, np.sqrt(squares), np.abs(errors).mean(axis=0)]).tolist()
    rows = [
        {"label": name, "r2": own, "rmse": rmse, "mae": mae}
        for name, (own, rmse, mae) in zip(names, columns, strict=True)
    ]
    low, high = intervals.of_r_squared(predicted, true, np.ones(len(true)), groups)
    interval = (low if math.isfinite(low) else None, high)
    return {"r2": float(r2.mean()), "r2_interval": interval, "images": len(true), "targets": rows}


def _ranking_lines(summary: Summary) -> list[str]:
    if summary["auroc"] is None:
        return []
    if "positive_class" in summary:
        which = f"for the class {printable(summary['positive_class'])}"
    else:
        count = sum(row["auroc"] is not None for row in summary["classes"])
        kinds = "classes" if "confusion" in summary else "labels"
        which = f"the mean of {count:,} of the {len(summary['classes']):,} {kinds}"
        which = f"the mean of the {kinds}" if count == len(summary["classes"]) else which
    return [
        f"AUROC: {summary['auroc']:.2%}, {which}",
        f"average precision: {summary['average_precision']:.2%}, {which}",
    ]


def headlines(summary: Summary) -> list[str]:
    whole = f"on {summary['images']:,} images"
    if "r2" in summary:
        low, high = summary["r2_interval"]
        interval = f"{-math.inf if low is None else low:.3f} to {high:.3f}"
        return [f"R2: {summary['r2']:.4f} (95% interval {interval}), {whole}"]
    low, high = summary["accuracy_interval"]
    interval = f"{low:.1%} to {high:.1%}"
    lines = [f"accuracy: {summary['accuracy']:.2%} (95% interval {interval}), {whole}"]
    if "confusion" in summary:
        lines.append(f"balanced accuracy: {summary['balanced_accuracy']:.2%}")
    lines += _ranking_lines(summary)
    if "log_loss" in summary:
        lines.append(f"log loss: {summary['log_loss']:.4f}")
        lines.append(f"calibration error: {summary['calibration_error']:.2%}")
    return lines


def _cell(name: str, value: float | None) -> str:
    if name == "images":
        return str(value)
    if name in ("r2", "rmse", "mae"):
        return f"{value:.4g}"
    return "-" if value is None else f"{value:.2%}"


def figures(summary: Summary) -> Table:
    """A row for each class or target."""
    kind = "target" if "targets" in summary else "class"
    rows = summary.get("targets") or summary["classes"]
    names = [name for name in rows[0] if name != "label"]
    cells = ([printable(row["label"]), *(_cell(name, row[name]) for name in names)] for row in rows)
    return [[kind, *(name.replace("_", " ") for name in names)], *cells]


def json_pieces(summary: Summary) -> Iterator[str]:
    """Of one object. The confusion matrix is never whole in memory."""
    others = json.dumps({name: value for name, value in summary.items() if name != "confusion"})
    if "confusion" not in summary:
        yield others
        return
    yield others.removesuffix("}") + ', "confusion": ['
    for number, row in enumerate(summary["confusion"].rows()):
        yield (", " if number else "") + json.dumps(row)
    yield "]}"
