"""The figures that `evaluate` gives, and their tables."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..estimators.coding import r_squared
from ..support.text import printable

Summary = dict[str, Any]
Table = list[list[str]]  # with its heading first

_LARGEST_MATRIX = 100  # classes, of a confusion matrix that is shown whole
_MOST_CONFUSIONS = 20
_BINS = 10  # of confidence
_LEAST_PROBABILITY = 1e-15


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def of_marks(labels: list[str], sums: np.ndarray, is_right: np.ndarray) -> Summary:
    """The rows of `sums` count how often each label was rightly claimed, present and claimed.
    `is_right` says whether all of an image's labels are."""
    rows = [
        {
            "label": label,
            "images": present,
            "precision": _share(right, claimed),
            "recall": _share(right, present),
            "f1": _share(2 * right, present + claimed),
        }
        for label, (right, present, claimed) in zip(labels, sums.T.tolist(), strict=True)
    ]
    return {"accuracy": float(is_right.mean()), "images": len(is_right), "classes": rows}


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


def of_classes(labels: list[str], true: np.ndarray, predicted: np.ndarray) -> Summary:
    """From each image's numbers among the labels."""
    is_right = true == predicted
    sums = [np.bincount(own, minlength=len(labels)) for own in (true[is_right], true, predicted)]
    summary = of_marks(labels, np.array(sums), is_right)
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


def of_values(names: list[str], true: np.ndarray, predicted: np.ndarray) -> Summary:
    errors = predicted - true
    squares = np.square(errors).mean(axis=0)
    r2 = r_squared(squares, true.var(axis=0))
    columns = np.column_stack([r2, np.sqrt(squares), np.abs(errors).mean(axis=0)]).tolist()
    rows = [
        {"label": name, "r2": own, "rmse": rmse, "mae": mae}
        for name, (own, rmse, mae) in zip(names, columns, strict=True)
    ]
    return {"r2": float(r2.mean()), "images": len(true), "targets": rows}


def headlines(summary: Summary) -> list[str]:
    whole = f"of {summary['images']:,} images"
    if "r2" in summary:
        return [f"R2: {summary['r2']:.4f} {whole}"]
    lines = [f"accuracy: {summary['accuracy']:.2%} {whole}"]
    if "confusion" in summary:
        lines.append(f"balanced accuracy: {summary['balanced_accuracy']:.2%}")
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
    return [[kind, *names], *cells]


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
