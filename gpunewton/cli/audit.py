"""Rank images by how likely their label is wrong, and find near-duplicates, as CSV.

gpunewton audit model.safetensors photos/ > suspects.csv
gpunewton audit model.safetensors photos/ --report suspects.html
"""

from __future__ import annotations

import argparse

import numpy as np

from ..curvature.audit import Audit, audit
from ..io.readers.base import Dataset
from . import csv_output, pages, predict, texts
from .data import read_training_set

_MOST_SUSPECTS = 60
_MOST_DUPLICATES = 120


def add_arguments(parser: argparse.ArgumentParser) -> None:
    predict.add_model_and_data(parser)
    pages.add_argument(parser, "their pictures")


def _page(data: Dataset, found: Audit, given: list[str], suggested: list[str]) -> list[str]:
    def figure(image: int, facts: dict[str, str]) -> str:
        return pages.figure_of(data, image, {"labelled": given[image]} | facts)

    suspects = [
        figure(image, {"perhaps": suggested[image], "suspicion": f"{found.suspicion[image]:.2f}"})
        for image in np.argsort(-found.suspicion, kind="stable")[:_MOST_SUSPECTS]
    ]
    copies = np.flatnonzero(found.duplicate_of >= 0)
    shown = copies[:_MOST_DUPLICATES]
    groups = [
        pages.gallery(
            figure(each, {}) for each in (first, *shown[found.duplicate_of[shown] == first])
        )
        for first in np.unique(found.duplicate_of[shown])
    ]
    return [
        f"<h2>The {len(suspects)} most doubtful labels of {len(given):,}</h2>",
        "<p>Look at each before you change it: a hard image is doubted as a wrong label is.</p>",
        pages.gallery(suspects),
        "<h2>Near-duplicates</h2>",
        f"<p>Images that nearly equal an earlier one: {len(copies):,}. Each row is one group.</p>",
        "<br>".join(groups),
    ]


def run(args: argparse.Namespace) -> None:
    model = predict.load_model(args)
    data = read_training_set(model, args)
    pages.check(args, [data])
    found = audit(model, data.images, data.y)
    given = texts.of_images(model.model_, np.asarray(data.y))
    suggested = texts.of_images(model.model_, found.suggested)
    if args.report:  # first, as a reader of standard output may stop early
        pages.write(args.report, f"Audit of {args.data}", _page(data, found, given, suggested))
    ids = csv_output.ids_of(data)

    def row(image: int) -> list[str]:
        original = found.duplicate_of[image]
        cells = [ids[image], given[image], suggested[image], f"{found.suspicion[image]:.4f}"]
        return [*cells, ids[original] if original >= 0 else ""]

    header = "id", "label", "suggested", "suspicion", "duplicate_of"
    csv_output.write(header, map(row, np.argsort(-found.suspicion, kind="stable")))
