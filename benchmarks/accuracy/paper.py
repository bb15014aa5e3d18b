"""The experiment of Wang, Tan and Lin, at the paper's settings.

The folder holds both splits of the data set. smallNORB may be at its full size, or already pooled.
Nothing is chosen by the test set: it is scored once, after the last iteration.
"""

from __future__ import annotations

import argparse
import resource
import sys
from pathlib import Path

import numpy as np

import gpunewton as gn
from gpunewton.io.readers.base import Dataset

from ..data import on_all_images

# Test accuracy in percent, from the paper's table of results.
PAPER = {
    "mnist": {"cnn3": 99.28, "cnn5": 99.45},
    "svhn": {"cnn3": 92.72, "cnn5": 94.14},
    "cifar10": {"cnn3": 78.52, "cnn5": 79.72},
    "smallnorb": {"cnn3": 95.01, "cnn5": 95.55},
}
# Training images, test images, and their shape.
SIZES = {
    "mnist": (60_000, 10_000, (28, 28, 1)),
    "svhn": (73_257, 26_032, (32, 32, 3)),
    "cifar10": (50_000, 10_000, (32, 32, 3)),
    "smallnorb": (24_300, 24_300, (32, 32, 2)),
}


def read_split(name: str, folder: Path, split: str) -> Dataset:
    data = gn.read_dataset(folder, split)
    if name == "smallnorb" and data.X.shape[1:3] == (96, 96):
        return gn.read_dataset(folder, split, pool=3)
    return data


def read_splits(name: str, folder: Path) -> tuple[Dataset, Dataset]:
    train = read_split(name, folder, "train")
    test = read_split(name, folder, "test")
    # A folder with one split gives it for both.
    if np.array_equal(train.X, test.X):
        sys.exit(f"{folder} holds only one split; it needs the training and the test images")
    *counts, shape = SIZES[name]
    for data, count in zip((train, test), counts, strict=True):
        if data.X.shape != (count, *shape):
            sys.exit(f"{folder} holds {data.X.shape}, not the paper's {(count, *shape)}")
    return train, test


@on_all_images()
def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=PAPER)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--net", choices=["cnn3", "cnn5"], default="cnn3")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-iter", type=int, default=100)
    parser.add_argument("--batch-newton", action="store_true", help="in place of Newton")
    parser.add_argument("--backend", default="auto")
    parser.add_argument(
        "--checkpoint", type=Path, help="resume from this file, and keep it current"
    )
    args = parser.parse_args()

    train, test = read_splits(args.name, args.folder)
    solver = gn.BatchNewton() if args.batch_newton else gn.Newton(max_iter=args.max_iter)
    model = gn.Classifier(
        args.net, solver, preprocess="paper", backend=args.backend, seed=args.seed, verbose=True
    )
    model.fit(train.X, train.y, checkpoint=args.checkpoint, resume=args.checkpoint is not None)

    history, usage = model.history_, resource.getrusage(resource.RUSAGE_SELF)
    print(
        f"{args.name} {args.net}, seed {args.seed}: {100 * model.score(test.X, test.y):.2f}% "
        f"(the paper: {PAPER[args.name][args.net]:.2f}%)\n"
        f"{len(history)} iterations, {sum(record.cg_iterations for record in history)} CG steps, "
        f"{sum(record.seconds for record in history) / 60:.1f} minutes; this process took "
        f"{(usage.ru_utime + usage.ru_stime) / 60:.1f} core-minutes and "
        f"{usage.ru_maxrss / 1e6:.2f} GB"
    )
