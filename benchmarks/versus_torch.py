"""Microseconds an image for gpunewton and PyTorch, taken in turns, and their ratios.

    python -m benchmarks.versus_torch [--trained] [--backend cuda] [--plot FILE]

In a round we take turns with each of PyTorch's batch sizes, and each side's least time counts.
The times are the rounds' medians, and the ratios their range.
"""

from __future__ import annotations

import argparse
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import gpunewton as gn
from gpunewton.cli.demo import DATA

from . import common
from .torch_peer import TorchPeer, batch_sizes, check_agreement

# Each of our jobs, and the one of PyTorch's that it is set against.
AGAINST = {
    "loss": "loss",
    "gradient": "gradient",
    "product": "product",
    "free": "product",
    "jacobian": "product",
}
Times = dict[str, float]


def _trained(
    name: str, shape: common.Shape, images: int, backend: str
) -> tuple[gn.Objective, np.ndarray, np.ndarray]:
    """Weights after two epochs on the demo's images, which are stretched to the shape."""
    X, y = gn.read_dataset(DATA)
    rows, columns = (np.arange(side) * 28 // side for side in shape[:2])
    X = np.repeat(X[:, rows][:, :, columns], shape[2], axis=3).astype(np.float32) / 255
    X -= X.mean(axis=0)
    model = gn.Classifier(name, gn.KFAC(2), preprocess="none", backend=backend).fit(X, y)
    return (
        gn.Objective(model.network_, X[:images], y[:images], backend=backend),
        X[:images],
        model.theta_,
    )


def measure(name: str, shape: common.Shape, args: argparse.Namespace) -> list[tuple[Times, Times]]:
    """Our times and PyTorch's, for each round."""
    device = "cuda" if args.backend == "cuda" else "cpu"
    check_agreement(name, shape, device)
    images = args.images or (3000 if shape[0] * shape[1] <= 100**2 else 32)
    if args.trained:
        f, X, theta = _trained(name, shape, images, args.backend)
    else:
        f, X = common.random_problem(name, shape, images, args.backend)
        theta = f.net.init(0)

    def take(best: Times, jobs: dict[str, common.Job]) -> None:
        for job, work in jobs.items():
            best[job] = min(best[job], 1e6 * common.seconds(work) / len(X))

    own, peer = common.our_jobs(f, theta), TorchPeer(f.net, theta, device, args.tf32)
    rounds = [
        (defaultdict(lambda: math.inf), defaultdict(lambda: math.inf)) for _ in range(args.rounds)
    ]
    for ours, theirs in rounds:
        for size in batch_sizes(device, shape):
            take(theirs, peer.jobs(X, f.net.init(1), size))
            take(ours, own)
    return rounds


def _medians(rounds: Sequence[Times]) -> Times:
    return {job: float(np.median([each[job] for each in rounds])) for job in rounds[0]}


def _cell(rounds: list[tuple[Times, Times]], job: str) -> str:
    if job not in rounds[0][0]:
        return ""
    ours, theirs = map(_medians, zip(*rounds, strict=True))
    ratios = [peer[AGAINST[job]] / own[job] for own, peer in rounds]
    return f"{theirs[AGAINST[job]]:.0f} / {ours[job]:.0f}: {min(ratios):.1f} to {max(ratios):.1f}x"


def plot(results: dict[str, tuple[Times, Times]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.7 * len(results), 3.1), layout="constrained")
    jobs, places = ("loss", "gradient", "product"), np.arange(3)
    for axes, (case, (ours, theirs)) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        axes.bar(places - 0.2, [theirs[job] for job in jobs], 0.4, color="0.7", label="PyTorch")
        bars = axes.bar(
            places + 0.2, [ours[job] for job in jobs], 0.4, color="C0", label="gpunewton"
        )
        axes.bar_label(bars, [f"{theirs[job] / ours[job]:.1f}x" for job in jobs], fontsize=8)
        axes.set(title=case, xticks=places, xticklabels=jobs)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("µs an image")
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time gpunewton against PyTorch.")
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--images", type=int, help="(3000, or 32 large ones)")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--trained", action="store_true", help="trained weights on real images")
    parser.add_argument("--case", nargs=4, action="append", metavar=("NET", "H", "W", "C"))
    parser.add_argument("--tf32", action="store_true", help="let PyTorch use TF32")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()

    common.keep_freed_memory()
    print(common.hardware(args.backend), "\n\n| network, input |", " | ".join(AGAINST), "|")
    print("| --- " * 6 + "|")
    results = {}
    for name, shape in [(n, tuple(map(int, s))) for n, *s in args.case or []] or [
        *common.CASES,
        common.RESNET,
    ]:
        case = f"{name}, {'x'.join(map(str, shape))}"
        rounds = measure(name, shape, args)
        results[case] = tuple(map(_medians, zip(*rounds, strict=True)))
        cells = (_cell(rounds, job) for job in AGAINST)
        print(f"| {case} |", " | ".join(cells), "|", flush=True)
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
