"""Write a model's prediction for each image, as CSV with the columns id and label.

gpunewton predict model.safetensors new-photos/ > labels.csv
gpunewton predict model.safetensors test.csv
"""

from __future__ import annotations

import argparse
import csv
import io
import re
import sys
from pathlib import Path

from ..estimators.classifier import load
from ..io import datasets
from . import options
from .data import label_texts, request_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file that train wrote")
    parser.add_argument("data", type=Path, metavar="DATA", help="a folder or file of images")
    options.add_data(parser)
    options.add_backend(parser, dtype=False, limit=False)


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    formula = re.match(r"\s*[=+\-@]|[\t\r\n]", cell) and not re.fullmatch(r"[-+]\d+(\.\d+)?", cell)
    return f"'{cell}" if formula else cell


def run(args: argparse.Namespace) -> None:
    model = load(args.model, args.backend)
    found = datasets.read(args.data, request_for(model, args, labels=False))
    ids = found.names or map(str, range(len(found.X)))
    rows = zip(ids, label_texts(model.predict(found.X)), strict=True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    for row in [("id", "label"), *rows]:
        # Semicolons too, as they separate cells in many countries' spreadsheets.
        quoting = csv.QUOTE_ALL if re.search(r"[;\t\r]", "".join(row)) else csv.QUOTE_MINIMAL
        csv.writer(sys.stdout, lineterminator="\n", quoting=quoting).writerow(map(as_text, row))  # type: ignore[arg-type]
