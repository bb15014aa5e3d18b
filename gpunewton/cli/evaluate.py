"""Show a model's accuracy, figures for each class, and the confusion matrix.

gpunewton evaluate model.safetensors mnist/
gpunewton evaluate model.safetensors held-out-photos/ --json
"""

from __future__ import annotations

import argparse
import json
import warnings
from typing import Any

import numpy as np

from ..estimators.classifier import load
from . import predict
from .data import label_texts, read_labelled, request_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    predict.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def summarise(classes: list[str], true: list[str], predicted: list[str]) -> dict[str, Any]:
    labels = classes + sorted(set(true) - set(classes))
    place = {label: index for index, label in enumerate(labels)}
    confusion = np.zeros((len(labels),) * 2, int)
    np.add.at(
        confusion, ([place[label] for label in true], [place[label] for label in predicted]), 1
    )
    counts = (
        confusion.diagonal().tolist(),
        confusion.sum(axis=1).tolist(),
        confusion.sum(axis=0).tolist(),
    )
    return {
        "accuracy": sum(counts[0]) / len(true),
        "images": len(true),
        "classes": [
            {
                "label": label,
                "images": present,
                "precision": _share(right, claimed),
                "recall": _share(right, present),
                "f1": _share(2 * right, present + claimed),
            }
            for label, right, present, claimed in zip(labels, *counts, strict=True)
        ],
        "confusion": confusion.tolist(),
    }


def _tables(summary: dict[str, Any]) -> str:
    labels = [row["label"].encode(errors="replace").decode() for row in summary["classes"]]
    wide, shares = max(map(len, ["class", *labels])), ("precision", "recall", "f1")
    lines = [f"accuracy: {summary['accuracy']:.2%} of {summary['images']:,} images", ""]
    lines.append("class".ljust(wide) + "".join(f"{name:>11}" for name in ("images", *shares)))
    for label, row in zip(labels, summary["classes"], strict=True):
        cells = [
            row["images"],
            *("-" if row[name] is None else f"{row[name]:.2%}" for name in shares),
        ]
        lines.append(label.ljust(wide) + "".join(f"{cell:>11}" for cell in cells))
    lines += ["", "confusion matrix: a row is the true class, a column the predicted one"]
    widths = [2 + max(len(label), len(str(summary["images"]))) for label in labels]
    for label, cells in [("", labels), *zip(labels, summary["confusion"], strict=True)]:
        lines.append(
            label.ljust(wide) + "".join(f"{c:>{w}}" for c, w in zip(cells, widths, strict=True))
        )
    return "\n".join(lines)


def run(args: argparse.Namespace) -> None:
    model = load(args.model, args.backend)
    found, labels = read_labelled(args.data, request_for(model, args, labels=True))
    classes, true = label_texts(model.classes_), label_texts(labels)
    if unknown := sorted(set(true) - set(classes)):
        warnings.warn(
            f"{args.data} has classes that the model lacks, which count as wrong: "
            f"{', '.join(unknown[:10])}",
            stacklevel=1,
        )
    summary = summarise(classes, true, label_texts(model.predict(found.X)))
    print(json.dumps(summary) if args.json else _tables(summary))
