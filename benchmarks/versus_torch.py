"""Microseconds an image for gpunewton and its peers, taken in turns, and their ratios.

    python -m benchmarks.versus_torch [--trained] [--backend cuda] [--plot FILE]

PyTorch and ONNX Runtime run at several batch sizes, and torch.compile at the one that suits
PyTorch's gradient best. In a round each side's least time counts. The table has their medians.
"""

from __future__ import annotations

import argparse
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpunewton as gn
from gpunewton.cli.demo import DATA

from . import common
from .figures import figure
from .torch_peer import TorchPeer, batch_sizes, check_agreement

OURS = "gpunewton"
PLAIN = "PyTorch"
PEERS = (PLAIN, "torch.compile", "ONNX Runtime")
# Each of our jobs, and the one of a peer's that it is set against.
AGAINST = {"loss": "loss", "gradient": "gradient", "product": "product", "free": "product"}
Jobs = dict[str, common.Job]
Times = dict[tuple[str, str], float]  # by side and job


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
        gn.Objective(model.network_, X[:images], y[:images], "squared", backend=backend),
        X[:images],
        model.theta_,
    )


def _peers(
    net: gn.Network, theta: np.ndarray, X: np.ndarray, args: argparse.Namespace
) -> Iterator[tuple[str, Jobs]]:
    """One at a time, as each holds its forward pass."""
    device = "cuda" if args.backend == "cuda" else "cpu"
    peer = TorchPeer(net, theta, device, args.tf32)
    gradient_seconds = {}
    for size in batch_sizes(device, net.input_shape):
        jobs = peer.jobs(X, net.init(1), size)
        yield PLAIN, jobs
        gradient_seconds[size] = common.seconds(jobs["gradient"])
        del jobs
        if device == "cpu" and not args.plain:
            from . import onnx_peer

            yield "ONNX Runtime", onnx_peer.jobs(net, theta, X, size)
    if not args.plain:
        size = min(gradient_seconds, key=gradient_seconds.__getitem__)
        yield "torch.compile", peer.compiled().jobs(X, net.init(1), size)


def measure(name: str, shape: common.Shape, args: argparse.Namespace) -> Times:
    check_agreement(name, shape, "cuda" if args.backend == "cuda" else "cpu")
    images = args.images or (3000 if shape[0] * shape[1] <= 100**2 else 32)
    if args.trained:
        f, X, theta = _trained(name, shape, images, args.backend)
    else:
        f, X = common.random_problem(name, shape, images, args.backend)
        theta = f.net.init(0)
    ours = common.our_jobs(f, theta)
    rounds: list[Times] = [defaultdict(lambda: math.inf) for _ in range(args.rounds)]
    for peer, theirs in _peers(f.net, theta, X, args):
        for job in theirs.values():  # which may compile
            job()
        for best in rounds:
            for side, jobs in (peer, theirs), (OURS, ours):
                for job in AGAINST.keys() & jobs:
                    microseconds = 1e6 * common.seconds(jobs[job]) / len(X)
                    best[side, job] = min(best[side, job], microseconds)
        del theirs, jobs
    return {key: float(np.median([each[key] for each in rounds])) for key in rounds[0]}


def _row(times: Times, job: str) -> list[str]:
    ours = times[OURS, job]
    theirs = [times.get((peer, AGAINST[job])) for peer in PEERS]
    cells = [figure(each) if each else "" for each in (*theirs, ours)]
    return [*cells, f"{theirs[0] / ours:.1f}", f"{min(filter(None, theirs)) / ours:.1f}"]


def plot(results: dict[str, Times], path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(2.7 * len(results), 3.1), layout="constrained")
    jobs = "loss", "gradient", "product"
    places = np.arange(len(jobs))
    panels = picture.subplots(1, len(results), squeeze=False)[0]
    for axes, (case, times) in zip(panels, results.items(), strict=True):
        plain, ours = (np.array([times[side, job] for job in jobs]) for side in (PLAIN, OURS))
        fastest = np.array([min(times.get((each, job), np.inf) for each in PEERS) for job in jobs])
        axes.bar(places - 0.28, plain, 0.28, color="0.8", label=PLAIN)
        axes.bar(places, fastest, 0.28, color="0.55", label="the fastest peer")
        bars = axes.bar(places + 0.28, ours, 0.28, color="C0", label="gpunewton, and its lead")
        axes.bar_label(bars, [f"{ratio:.1f}x" for ratio in fastest / ours], fontsize=7)
        axes.set(title=case, xticks=places, xticklabels=jobs)
        axes.spines[["top", "right"]].set_visible(False)
    picture.axes[0].set_ylabel("µs an image")
    entries = picture.axes[0].get_legend_handles_labels()
    picture.legend(*entries, frameon=False, loc="outside lower center", ncols=3)
    picture.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time gpunewton against PyTorch.")
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--images", type=int, help="(3000, or 32 large ones)")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--trained", action="store_true", help="trained weights on real images")
    parser.add_argument("--case", nargs=4, action="append", metavar=("NET", "H", "W", "C"))
    parser.add_argument("--tf32", action="store_true", help="let PyTorch use TF32")
    parser.add_argument("--plain", action="store_true", help="no peer but plain PyTorch")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()

    common.keep_freed_memory()
    columns = "network, input", "pass", *PEERS, OURS, "speed-up over PyTorch", "over the fastest"
    print(f"{common.hardware(args.backend)}\n\n| {' | '.join(columns)} |")
    print("| --- " * len(columns) + "|")
    given = [(name, tuple(map(int, shape))) for name, *shape in args.case or []]
    results = {}
    for name, shape in given or [*common.CASES[::2], common.RESNET]:
        case = common.case_name(name, shape)
        results[case] = measure(name, shape, args)
        for job in AGAINST:
            print(f"| {case} | {job} | {' | '.join(_row(results[case], job))} |", flush=True)
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
