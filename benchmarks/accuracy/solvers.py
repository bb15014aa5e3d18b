"""Test accuracy against seconds, for each solver and for PyTorch.

The folder holds a data set with both splits. A run is solver:epochs or newton:iterations, and then
perhaps :seeds, their number. Our times are all of `fit`, with SGD's search for its rate. PyTorch's
are its training loop alone.
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpunewton as gn
from gpunewton.estimators.defaults import from_scratch
from gpunewton.io.readers.base import Dataset

from ..data import on_all_images, rows_of, splits
from ..tables import figure, heading, row
from ..timing import hardware, keep_freed_memory
from . import operations

RUNS = "kfac:3:3 torch:4:3 kfac:8:3 kfac:1 torch:1 sgd:1 newton:15"
NAMES = {
    "newton": "Newton",
    "preconditioned": "Newton, preconditioned",
    "kfac": "K-FAC",
    "sgd": "SGD, with its search",
    "adam": "Adam",
    "torch": "PyTorch, tuned Adam",
    "batchnorm": "PyTorch, batch normalisation and tuned AdamW",
    "batchnorm-sgd": "PyTorch, batch normalisation and tuned SGD",
}
SOLVERS = {"kfac": gn.KFAC, "sgd": gn.SGD, "adam": gn.Adam}
Points = dict[int, tuple[float, float]]  # seconds and accuracy, by epochs or iterations


class Run(NamedTuple):
    name: str
    length: int
    seeds: int = 1


def _run(text: str) -> Run:
    name, *counts = text.split(":")
    if name not in NAMES or len(counts) not in (1, 2) or not all(map(str.isdigit, counts)):
        raise argparse.ArgumentTypeError(
            f"{text} is not SOLVER:LENGTH[:SEEDS], with one of {', '.join(NAMES)}"
        )
    return Run(name, *map(int, counts))


def _torch(
    name: str, epochs: int, seed: int, train: Dataset, test: Dataset, args: argparse.Namespace
) -> Points:
    from ..peers.training import ADAM, ADAMW, SGD, Training

    net = gn.Network.preset(args.net, train.X.shape[1:], train.y.max() + 1)
    training = Training(net, train, test, "cuda" if args.backend == "cuda" else "cpu")
    if name == "torch":
        return {epochs: training.plain(ADAM, epochs, seed)}
    recipe = ADAMW if name == "batchnorm" else SGD
    shift = 4 if "pan" in (args.augment or ()) else 2
    recipe = recipe._replace(rate=args.rate or recipe.rate, shift=shift)
    return {epochs: training.normalised(recipe, epochs, seed)}


def _ours(
    name: str, length: int, seed: int, train: Dataset, test: Dataset, args: argparse.Namespace
) -> Points:
    """Newton has no schedule, so its earlier iterates are shorter runs."""
    newton = name not in SOLVERS
    solver = (
        gn.Newton(length, precondition=name != "newton") if newton else SOLVERS[name](epochs=length)
    )
    model = gn.Classifier(
        args.net,
        solver,
        C=args.C,
        preprocess=args.preprocess,
        augment=args.augment,
        backend=args.backend,
        seed=seed,
    )
    iterates, start = [], time.perf_counter()
    model.fit(
        *train, callback=lambda result: iterates.append((time.perf_counter() - start, result.theta))
    )
    points = {length: (time.perf_counter() - start, 100 * model.score(*test))}
    for count in range(length // 5 or 1, len(iterates), length // 5 or 1) if newton else ():
        seconds, theta = iterates[count - 1]
        model.model_ = replace(model.model_, theta=theta)
        points[count] = (seconds, 100 * model.score(*test))
    return points


def _numbered(train: Dataset, test: Dataset) -> list[Dataset]:
    classes = np.unique(train.y)
    return [Dataset(each.X, np.searchsorted(classes, each.y)) for each in (train, test)]


def _operations(name: str, epochs: int, net: gn.Network, images: int) -> str:
    if name in ("newton", "preconditioned", "sgd"):
        return ""  # theirs depend on a search
    total = operations.of_gradients(net, epochs * images)
    if name == "kfac":
        total += operations.of_factors(
            net, from_scratch(gn.KFAC(epochs), net, images).solver, images
        )
    return figure(total / 1e12)


def plot(means: dict[str, Points], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(7, 3.8), layout="constrained")
    axes = picture.subplots()
    for name, points in means.items():
        axes.plot(
            *zip(*(points[length] for length in sorted(points)), strict=True),
            "o-",
            label=NAMES[name],
        )
    best = max(accuracy for points in means.values() for _, accuracy in points.values())
    axes.set(
        xlabel="seconds of training",
        ylabel="test accuracy, %",
        title=title,
        ylim=(best - 20, best + 1),
    )
    axes.grid(alpha=0.3)
    axes.legend()
    picture.savefig(path, dpi=110)


@on_all_images()
def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", nargs="+", type=_run, default=list(map(_run, RUNS.split())))
    parser.add_argument("--net", default="cnn3")
    parser.add_argument("--augment", nargs="+", help="for our mini-batch solvers")
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("-C", type=float, help="for our solvers, in place of their own")
    parser.add_argument("--preprocess", default="auto", help="for our solvers")
    parser.add_argument("--rate", type=float, help="the peak, for the peers with normalisation")
    parser.add_argument(
        "--hold-out", type=int, default=0, metavar="N", help="score on N training images"
    )
    parser.add_argument("--images", type=int, metavar="N", help="train on N of those not held out")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    if args.images and not args.hold_out:
        parser.error("--images needs --hold-out")

    keep_freed_memory()
    train, test = _numbered(*splits(args.folder, args.hold_out))
    train = rows_of(train, slice(args.images))
    net = gn.Network.preset(args.net, train.X.shape[1:], train.y.max() + 1)
    print(hardware(args.backend))
    found: dict[tuple[str, int], list[tuple[float, float]]] = defaultdict(list)
    for seed in range(max(run.seeds for run in args.runs)):
        for name, length, _ in (run for run in args.runs if seed < run.seeds):
            train_by = _torch if NAMES[name].startswith("PyTorch") else _ours
            points = train_by(name, length, seed, train, test, args)
            for count, (seconds, accuracy) in sorted(points.items()):
                found[name, count].append((seconds, accuracy))
                print(
                    f"{name}:{count}, seed {seed}: {accuracy:.2f}% in {seconds:.1f} s", flush=True
                )
    means: dict[str, Points] = defaultdict(dict)
    print()
    heading("solver", "epochs or iterations", "test accuracy", "seconds", "TFLOP")
    for (name, count), results in found.items():
        seconds, accuracy = means[name][count] = tuple(np.mean(results, axis=0))
        work = _operations(name, count, net, len(train.y))
        row(NAMES[name], count, f"{accuracy:.2f}%", seconds, work)
    if args.plot:
        plot(means, f"{args.net} on {args.folder.name}", args.plot)
