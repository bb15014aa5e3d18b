"""Test accuracy against seconds of training, for each solver and for PyTorch's Adam.

    python -m benchmarks.solvers FOLDER --plot FILE
    python -m benchmarks.solvers FOLDER --runs kfac:3:3 torch:2:3
    python -m benchmarks.solvers FOLDER --net cnn5 --augment flip shift --runs kfac:5 batchnorm:8

FOLDER holds a data set with both splits. A run is solver:epochs or newton:iterations, and then
perhaps :seeds, their number. Our times are all of `fit`, with SGD's search for its rate. PyTorch's
are its training loop alone.
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

import gpunewton as gn
from gpunewton.estimators.defaults import from_scratch
from gpunewton.io.readers.base import Dataset

from . import common, operations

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


def _torch(
    name: str, epochs: int, seed: int, train: Dataset, test: Dataset, args: argparse.Namespace
) -> Points:
    from .normalised_peer import ADAMW, SGD, train_and_score
    from .torch_peer import TorchPeer

    net = gn.Network.preset(args.net, train.X.shape[1:], train.y.max() + 1)
    device = "cuda" if args.backend == "cuda" else "cpu"
    if name != "torch":
        recipe = ADAMW if name == "batchnorm" else SGD
        shift = 4 if "pan" in (args.augment or ()) else 2
        recipe = recipe._replace(rate=args.rate or recipe.rate, shift=shift)
        return {epochs: train_and_score(net, train, test, recipe, epochs, seed, device)}
    mean = train.X.mean(axis=0, dtype=np.float32)
    peer = TorchPeer(net, net.init(seed), device)
    seconds = peer.train_by_adam((train.X - mean) / 255, train.y, epochs, seed)
    outputs = gn.Objective(net, (test.X - mean) / 255, test.y, backend="cpu").outputs(
        peer.theta(peer.parameters)
    )
    return {epochs: (seconds, 100 * np.mean(outputs.argmax(axis=1) == test.y))}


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


def _splits(folder: Path, hold_out: int | None, images: int | None) -> list[Dataset]:
    """To train on and to score on, with classes numbered from 0."""
    train = gn.read_dataset(folder, "train")
    if hold_out:
        held, rest = np.split(np.random.default_rng(0).permutation(len(train.y)), [hold_out])
        splits = [Dataset(train.X[rows], train.y[rows]) for rows in (rest[:images], held)]
    else:
        splits = [train, gn.read_dataset(folder, "test")]
    return [Dataset(each.X, np.searchsorted(np.unique(train.y), each.y)) for each in splits]


def _operations(name: str, epochs: int, net: gn.Network, images: int) -> str:
    if name in ("newton", "preconditioned", "sgd"):
        return ""  # theirs depend on a search
    total = operations.of_gradients(net, epochs * images)
    if name == "kfac":
        total += operations.of_factors(
            net, from_scratch(gn.KFAC(epochs), net, images).solver, images
        )
    return f"{total / 1e12:.3g} TFLOP"


def plot(means: dict[str, Points], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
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
    figure.savefig(path, dpi=110)


@common.on_all_images()
def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the solvers' accuracy against time.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", nargs="+", default=RUNS.split())
    parser.add_argument("--net", default="cnn3")
    parser.add_argument("--augment", nargs="+", help="for our mini-batch solvers")
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("-C", type=float, help="for our solvers, in place of their own")
    parser.add_argument("--preprocess", default="auto", help="for our solvers")
    parser.add_argument("--rate", type=float, help="the peak, for the peers with normalisation")
    parser.add_argument("--hold-out", type=int, metavar="N", help="score on N training images")
    parser.add_argument("--images", type=int, metavar="N", help="train on N of those not held out")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    if args.images and not args.hold_out:
        parser.error("--images needs --hold-out")

    common.keep_freed_memory()
    train, test = _splits(args.folder, args.hold_out, args.images)
    net = gn.Network.preset(args.net, train.X.shape[1:], train.y.max() + 1)
    print(common.hardware(args.backend))
    found: dict[tuple[str, int], list[tuple[float, float]]] = defaultdict(list)
    runs = [[*run.split(":"), "1"][:3] for run in args.runs]
    for seed in range(max(int(seeds) for _, _, seeds in runs)):
        for name, length, _ in (run for run in runs if seed < int(run[2])):
            train_by = _torch if NAMES[name].startswith("PyTorch") else _ours
            points = train_by(name, int(length), seed, train, test, args)
            for count, (seconds, accuracy) in sorted(points.items()):
                found[name, count].append((seconds, accuracy))
                print(
                    f"{name}:{count}, seed {seed}: {accuracy:.2f}% in {seconds:.1f} s", flush=True
                )
    means: dict[str, Points] = defaultdict(dict)
    for (name, count), results in found.items():
        seconds, accuracy = means[name][count] = tuple(np.mean(results, axis=0))
        work = _operations(name, count, net, len(train.y))
        print(f"| {NAMES[name]} | {count} | {accuracy:.2f}% | {seconds:.1f} s | {work} |")
    if args.plot:
        plot(means, f"{args.net} on {args.folder.name}", args.plot)


if __name__ == "__main__":
    main()
