"""Microseconds an image, beside PyTorch, torch.compile and ONNX Runtime.

PyTorch and ONNX Runtime run at several batch sizes, and torch.compile at the one that suits
PyTorch's gradient best. In a round each side's least time counts. The table has their medians.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpunewton as gn
from gpunewton.cli.demo import DATA

from .. import problems, timing
from ..peers.by_hand import HandPeer, batch_sizes, check_agreement
from ..problems import Preset
from . import versus
from .versus import OURS, PLAIN, Times, Way

PEERS = (PLAIN, "torch.compile", "ONNX Runtime")


def _trained(case: Preset, backend: str) -> tuple[np.ndarray, np.ndarray]:
    """The demo's images, stretched to the shape, and the weights after two epochs on them."""
    X, y = gn.read_dataset(DATA)
    rows, columns = (np.arange(side) * 28 // side for side in case.shape[:2])
    X = np.repeat(X[:, rows][:, :, columns], case.shape[2], axis=3).astype(np.float32) / 255
    X -= X.mean(axis=0)
    model = gn.Classifier(case.name, gn.KFAC(2), preprocess="none", backend=backend).fit(X, y)
    return X, model.theta_


def _ways(
    net: gn.Network, theta: np.ndarray, X: np.ndarray, args: argparse.Namespace
) -> Iterator[Way]:
    device = "cuda" if args.backend == "cuda" else "cpu"
    check_agreement(net, device)
    peer = HandPeer(net, theta, device, args.tf32)
    gradient_seconds = {}
    for size in batch_sizes(device, net.input_shape):
        jobs = peer.jobs(X, net.init(1), size)
        yield Way(PLAIN, jobs, len(X))
        gradient_seconds[size] = timing.seconds(jobs["gradient"])
        del jobs
        if device == "cpu" and not args.plain:
            from ..peers import onnx_runtime

            yield Way("ONNX Runtime", onnx_runtime.jobs(net, theta, X, size), len(X))
    if not args.plain:
        size = min(gradient_seconds, key=gradient_seconds.__getitem__)
        yield Way("torch.compile", peer.compiled().jobs(X, net.init(1), size), len(X))


def _measure(case: Preset, args: argparse.Namespace) -> Times:
    net = case.network()
    images = args.images or (3000 if case.shape[0] * case.shape[1] <= 100**2 else 32)
    if args.trained:
        X, theta = _trained(case, args.backend)
        X = X[:images]
    else:
        X, theta = problems.random_images(case.shape, images), net.init(0)
    ours = problems.our_passes(problems.objective(net, X, args.backend), theta)
    return versus.measure(Way(OURS, ours, len(X)), _ways(net, theta, X, args), args.rounds)


def _plot(results: dict[Preset, Times], path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(3.3 * len(results), 3.3), layout="constrained")
    labels = {
        "loss": "loss",
        "gradient": "gradient",
        "free": "product",
        "stored": "product,\nstored J",
    }
    places = np.arange(len(labels))
    panels = picture.subplots(1, len(results), squeeze=False)[0]
    for axes, (case, times) in zip(panels, results.items(), strict=True):
        ours = 1e6 * np.array([times[OURS, job] for job in labels])
        theirs = [versus.of_peers(times, job) for job in labels]
        plain = 1e6 * np.array([each[PLAIN] for each in theirs])
        fastest = 1e6 * np.array([min(each.values()) for each in theirs])
        axes.bar(places - 0.28, plain, 0.28, color="0.8", label=PLAIN)
        axes.bar(places, fastest, 0.28, color="0.55", label="the fastest peer")
        bars = axes.bar(places + 0.28, ours, 0.28, color="C0", label="gpunewton, and its lead")
        axes.bar_label(bars, [f"{ratio:.1f}x" for ratio in fastest / ours], fontsize=7)
        axes.set(title=str(case), xticks=places, xticklabels=list(labels.values()))
        axes.tick_params("x", labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    picture.axes[0].set_ylabel("µs an image")
    entries = picture.axes[0].get_legend_handles_labels()
    picture.legend(*entries, frameon=False, loc="outside lower center", ncols=3)
    picture.savefig(path, dpi=110)


def main(parser: argparse.ArgumentParser) -> None:
    versus.add_options(parser)
    problems.add_case_option(parser)
    parser.add_argument("--images", type=int, help="(3000, or 32 large ones)")
    parser.add_argument("--trained", action="store_true", help="trained weights on real images")
    parser.add_argument("--tf32", action="store_true", help="let PyTorch use TF32")
    parser.add_argument("--plain", action="store_true", help="no peer but plain PyTorch")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()

    timing.keep_freed_memory()
    print(timing.hardware(args.backend), "\n\nMicroseconds an image:\n")
    table = versus.Table((PLAIN,) if args.plain else PEERS, 1e6, args.cg_steps)
    table.show_heading()
    results = {}
    for case in problems.given_cases(args) or [problems.CNN3, problems.CNN5, problems.RESNET18]:
        results[case] = _measure(case, args)
        table.show(str(case), results[case])
    if args.plot:
        _plot(results, args.plot)
