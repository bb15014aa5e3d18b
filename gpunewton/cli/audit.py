"""Rank images by how likely their label is wrong, and find near-duplicates, as CSV.

gpunewton audit model.safetensors photos/ > suspects.csv
gpunewton audit model.safetensors photos/ --report suspects.html

On the page you can mend labels and drop images, and save a table for `train --labels`.
"""

from __future__ import annotations

import argparse

import numpy as np

from ..curvature.audit import audit
from ..io.readers import review
from . import csv_output, labelling, pages, predict, review_page, texts
from .data import read_training_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    predict.add_model_and_data(parser)
    pages.add_argument(parser, "their pictures, on which to mend the labels")


def run(args: argparse.Namespace) -> None:
    model = predict.load_model(args)
    data = read_training_set(model, args, labelling.check_for_audit)
    pages.check(args, [data])
    found = audit(model, data.images, data.y)
    ids = csv_output.ids_of(data)
    earlier = review.read(args.labels)
    settled = earlier.verdicts_of(ids) if earlier else {}
    if args.report:  # first, as a reader of standard output may stop early
        review_page.write(args, model.model_, data, found, earlier)
    given = texts.of_images(model.model_, np.asarray(data.y))
    suggested = texts.of_images(model.model_, found.suggested)

    def row(image: int) -> list[str]:
        original = found.duplicate_of[image]
        cells = [ids[image], given[image], suggested[image], f"{found.suspicion[image]:.4f}"]
        flagged = "yes" if found.flagged[image] and image not in settled else "no"
        return [*cells, ids[original] if original >= 0 else "", flagged]

    header = "id", "label", "suggested", "suspicion", "duplicate_of", "flagged"
    csv_output.write(header, map(row, np.argsort(-found.suspicion, kind="stable")))
