"""The seconds that a CSV of pixels takes to read, beside np.loadtxt."""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import gpunewton as gn

from ..tables import heading, row
from ..timing import in_turns


def compare(folder: Path, name: str, rows: np.ndarray, form: str, european: bool) -> None:
    plain, read = folder / "plain.csv", folder / "read.csv"
    header = ",".join(["label", *(f"pixel{k}" for k in range(784))])
    np.savetxt(plain, rows, ["%d", *[form] * 784], ",", header=header, comments="")
    text = plain.read_text()
    read.write_text(text.replace(",", ";").replace(".", ",") if european else text)
    jobs = {
        "ours": lambda: gn.read_dataset(read, shape=(28, 28, 1)),
        "numpy": lambda: np.loadtxt(plain, delimiter=",", skiprows=1),
    }
    row(name, *map(np.median, in_turns(jobs, 3, time.process_time).values()))


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, default=20_000)
    count, rng = parser.parse_args().rows, np.random.default_rng(0)
    labels = rng.integers(0, 10, count)
    pixels = rng.integers(0, 256, (count, 784)) * (rng.random((count, 784)) < 0.2)  # as in MNIST
    heading("pixels", "`read_dataset`, s", "`np.loadtxt`, s")
    with tempfile.TemporaryDirectory() as folder:
        compare(Path(folder), "bytes", np.c_[labels, pixels], "%d", False)
        compare(Path(folder), "fractions", np.c_[labels, pixels / 255], "%.4g", False)
        compare(Path(folder), "decimal commas", np.c_[labels, pixels / 255], "%.4g", True)
