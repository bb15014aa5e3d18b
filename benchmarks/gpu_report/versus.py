"""The steps that set gpunewton beside PyTorch. Ours is timed first, and so is never lost."""

from __future__ import annotations

import importlib.util
import math
import statistics
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

import gpunewton as gn

from .. import timing
from ..data import on_all_images
from ..problems import random_images
from ..tables import heading, row
from ..timing import Job
from .measuring import by_events, case_of, gpu, graphs_since, network_of, noise

if TYPE_CHECKING:
    from .peer import Peer

_PASS_IMAGES = 6000
STEPS_AN_EPOCH = 120  # which hold three refreshes of K-FAC's factors
_CALLS_TO_BUILD = 3  # of a repeated step, the last of which makes its graph
_PREDICTIONS = 200


def peer_of(net: gn.Network, tiny: bool) -> Peer:
    if importlib.util.find_spec("torch"):
        import torch

        from .peer import Peer

        if tiny or torch.cuda.is_available():
            return Peer(net, tiny)
    print("\nThere is no PyTorch here that can use the GPU.")
    raise SystemExit


def _replayed_seconds(f: gn.Objective, job: Job, tiny: bool) -> tuple[float, str]:
    """As a graph, which is how the solvers run their steps, and leaves the host out."""
    earlier = f.device.graph_counts()
    step = f.device.repeated(job, math.inf)
    with f.active():
        for _ in range(_CALLS_TO_BUILD):
            step()
        is_graph = graphs_since(earlier)["built"]
        return by_events(step, tiny), "gpunewton" if is_graph else "gpunewton, WITH NO GRAPH"


def _our_passes(net: gn.Network, X: np.ndarray, tiny: bool) -> dict[str, float]:
    f = gn.Objective(net, X, np.arange(len(X)) % 10, "squared", backend="cuda")
    theta, v = f.vector("theta", net.init(0)), f.vector("v", net.init(1))
    stored, free = (f.gauss_newton(theta, jacobian=kind) for kind in ("stored", "free"))
    jobs = {
        "loss": lambda: f.outputs(theta),
        "gradient": lambda: f.function.gradient(f.function.new_value(), theta, f.source.everything),
        "product": lambda: stored @ v,
        "product with no stored Jacobian": lambda: free @ v,
    }
    seconds = {}
    for name, job in jobs.items():
        seconds[name], side = _replayed_seconds(f, job, tiny)
        if name == "product" and stored.jacobian != "stored":
            side += ", with no room for the Jacobian"
        row(name, side, 1e6 * seconds[name] / len(X), "")
    return seconds


def passes(tiny: bool, name: str) -> None:
    case = case_of(name, tiny)
    net = network_of(case)
    images = 2 if tiny else _PASS_IMAGES
    X = random_images(case.shape, images)
    print(f"{case.name} on {images:,} images of {case.shape}, replayed as CUDA graphs and")
    print("timed by device events. PyTorch may use TF32.\n")
    heading("pass", "by", "µs an image", "over ours")
    ours = _our_passes(net, X, tiny)
    gpu().release_idle_memory()
    for job, way, seconds in peer_of(net, tiny).passes(X):
        row(job, f"PyTorch, {way}", 1e6 * seconds / images, seconds / ours[job])


def step_seconds(model: gn.Classifier, X: np.ndarray, y: np.ndarray, steps: int) -> float:
    """Over the last epoch, by events at its two ends."""
    device = gpu()
    marks = []
    with on_all_images():
        model.fit(X, y, callback=lambda _: marks.append(device.mark()))
    *_, last = pairwise(marks)
    return device.seconds_between(*last) / steps


def training(tiny: bool, name: str) -> None:
    case = case_of(name, tiny)
    size = case.batch_size
    steps = 2 if tiny else STEPS_AN_EPOCH
    X, y = noise(case, size * steps, min(10, size))
    factors = "centred" if name == "resnet18" else "patches"  # as fine-tuning takes it
    solver = gn.KFAC(3, batch_size=size, factors=factors)
    print(
        f"{case.name} on batches of {size} images of {case.shape}, timed by device events. Ours is"
    )
    print("K-FAC, with its refreshes. PyTorch takes SGD in mixed precision, as a CUDA graph.\n")
    heading("by", "ms a step", "images a second", "our speed over it")
    ours = {}
    for precision in ("auto", "full") if name == "resnet9" else ("auto",):
        model = gn.Classifier(case.layers, solver, backend="cuda", precision=precision)
        ours[precision] = seconds = step_seconds(model, X, y, steps)
        row(f'gpunewton, precision="{precision}"', 1e3 * seconds, size / seconds, "")
    for way, seconds in peer_of(network_of(case), tiny).training(X[:size], y[:size]):
        row(f"PyTorch, {way}", 1e3 * seconds, size / seconds, seconds / ours["auto"])


def latency(tiny: bool) -> None:
    case = case_of("resnet18", tiny)
    X, y = noise(case, 20)
    solver = gn.SGD(1e-6, epochs=1)
    model = gn.Classifier(case.layers, solver, loss="cross_entropy", backend="cuda").fit(X, y)
    photo = X[:1]

    def median_seconds(job: Job) -> float:
        for _ in range(_CALLS_TO_BUILD):
            job()
        return statistics.median(timing.seconds(job) for _ in range(1 if tiny else _PREDICTIONS))

    def predict() -> np.ndarray:
        return model.predict_proba(photo)

    print(f"One image through {case.name}, from bytes on the host to probabilities there, by the")
    print("host's clock. PyTorch has half-precision weights, and replays a CUDA graph.\n")
    heading("by", "ms", "over ours")
    row("gpunewton, the first call", 1e3 * timing.seconds(predict), "")
    row("gpunewton, the second call", 1e3 * timing.seconds(predict), "")
    ours = median_seconds(predict)
    row("gpunewton, later calls", 1e3 * ours, "")
    for way, seconds in peer_of(model.network_, tiny).latency(photo, median_seconds):
        row(f"PyTorch, {way}", 1e3 * seconds, seconds / ours)
