"""How long a CSV of pixels takes to read, beside np.loadtxt on the same file.

python -m benchmarks.tables [--rows N]
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gpunewton as gn


def seconds(job: Callable[[], object]) -> float:
    """Of the processor's time: the median of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return float(np.median(times))


def compare(folder: Path, name: str, rows: np.ndarray, form: str, european: bool) -> None:
    plain, read = folder / "plain.csv", folder / "read.csv"
    header = ",".join(["label", *(f"pixel{k}" for k in range(784))])
    np.savetxt(plain, rows, ["%d", *[form] * 784], ",", header=header, comments="")
    text = plain.read_text()
    read.write_text(text.replace(",", ";").replace(".", ",") if european else text)
    ours = seconds(lambda: gn.read_dataset(read, shape=(28, 28, 1)))
    numpy = seconds(lambda: np.loadtxt(plain, delimiter=",", skiprows=1))
    print(f"| {name} | {ours:.2f} | {numpy:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    count, rng = parser.parse_args().rows, np.random.default_rng(0)
    labels = rng.integers(0, 10, count)
    pixels = rng.integers(0, 256, (count, 784)) * (rng.random((count, 784)) < 0.2)  # as in MNIST
    print("| pixels | `read_dataset`, s | `np.loadtxt`, s |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        compare(Path(folder), "bytes", np.c_[labels, pixels], "%d", False)
        compare(Path(folder), "fractions", np.c_[labels, pixels / 255], "%.4g", False)
        compare(Path(folder), "decimal commas", np.c_[labels, pixels / 255], "%.4g", True)


if __name__ == "__main__":
    main()
