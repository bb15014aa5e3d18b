"""The figures that `evaluate` gives, and their tables."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..support.text import printable

Summary = dict[str, Any]
Table = list[list[str]]  # with its heading first

LARGEST_MATRIX = 100  # classes, of a confusion matrix that is shown whole
_MOST_CONFUSIONS = 20
_BINS = 10  # of confidence
_LEAST_PROBABILITY = 1e-15


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _by_class(
    labels: list[str], right: np.ndarray, present: np.ndarray, claimed: np.ndarray
) -> list[Summary]:
    return [
        {
            "label": label,
            "images": p,
            "precision": _share(r, c),
            "recall": _share(r, p),
            "f1": _share(2 * r, p + c),
        }
        for label, r, p, c in zip(
            labels, right.tolist(), present.tolist(), claimed.tolist(), strict=True
        )
    ]


class Confusion(NamedTuple):
    """A matrix with a row for each true class. It is kept sparse, as most pairs never occur."""

    size: int
    counts: Counter[tuple[int, int]]

    def rows(self) -> Iterator[list[int]]:
        cells: list[list[tuple[int, int]]] = [[] for _ in range(self.size)]
        for (true, predicted), count in self.counts.items():
            cells[true].append((predicted, count))
        for own in cells:
            row = [0] * self.size
            for predicted, count in own:
                row[predicted] = count
            yield row


def of_classes(labels: list[str], true: np.ndarray, predicted: np.ndarray) -> Summary:
    """From each image's numbers among the labels."""
    is_right = true == predicted
    counted = (np.bincount(own, minlength=len(labels)) for own in (true[is_right], true, predicted))
    rows = _by_class(labels, *counted)
    pairs = Counter(zip(true.tolist(), predicted.tolist(), strict=True))
    return {
        "accuracy": int(is_right.sum()) / len(true),
        "balanced_accuracy": float(np.mean([row["recall"] for row in rows if row["images"]])),
        "images": len(true),
        "classes": rows,
        "confusion": Confusion(len(labels), pairs),
    }


class LabelCounts:
    """Sums over images with several labels. An image counts as right if all its labels are."""

    def __init__(self, labels: list[str]) -> None:
        self._labels = labels
        self._sums = np.zeros((3, len(labels)), int)
        self._right = 0
        self._images = 0

    def add(self, true: np.ndarray, predicted: np.ndarray) -> None:
        self._sums += [own.sum(axis=0) for own in (true & predicted, true, predicted)]
        self._right += int((true == predicted).all(axis=1).sum())
        self._images += len(true)

    def summary(self) -> Summary:
        rows = _by_class(self._labels, *self._sums)
        return {"accuracy": self._right / self._images, "images": self._images, "classes": rows}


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
    errors, spread = predicted - true, true.var(axis=0)
    squares = np.square(errors).mean(axis=0)
    r2 = np.where(spread > 0, 1 - squares / np.where(spread > 0, spread, 1), squares == 0)
    columns = zip(
        names,
        r2.tolist(),
        np.sqrt(squares).tolist(),
        np.abs(errors).mean(axis=0).tolist(),
        strict=True,
    )
    rows = [dict(zip(("label", "r2", "rmse", "mae"), row, strict=True)) for row in columns]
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


def figures(summary: Summary) -> Table:
    if "r2" in summary:
        names = ["r2", "rmse", "mae"]
        return [
            ["target", *names],
            *(
                [printable(row["label"]), *(f"{row[n]:.4g}" for n in names)]
                for row in summary["targets"]
            ),
        ]
    names = ["precision", "recall", "f1"]
    return [["class", "images", *names]] + [
        [
            printable(row["label"]),
            str(row["images"]),
            *("-" if row[n] is None else f"{row[n]:.2%}" for n in names),
        ]
        for row in summary["classes"]
    ]


def confusion(summary: Summary) -> Table:
    labels = [printable(row["label"]) for row in summary["classes"]]
    rows = zip(labels, summary["confusion"].rows(), strict=True)
    return [["", *labels], *([label, *map(str, row)] for label, row in rows)]


def commonest_confusions(summary: Summary) -> Table:
    """In place of a matrix that is too large to read."""
    labels = [printable(row["label"]) for row in summary["classes"]]
    rows = [
        [labels[true], labels[predicted], str(count)]
        for (true, predicted), count in summary["confusion"].counts.most_common()
        if true != predicted
    ]
    return [["true", "predicted", "images"], *rows[:_MOST_CONFUSIONS]]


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
