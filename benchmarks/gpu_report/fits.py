"""The steps that time whole fits."""

from __future__ import annotations

import math
import time
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import gpunewton as gn
from gpunewton.backends.cuda.device import CudaDevice
from gpunewton.solvers.base import Result

from .. import timing
from ..accuracy.paper import PAPER, read_splits
from ..tables import figure, heading, row
from .measuring import case_of, demo_images, gpu, graphs_since

_LEAST_MNIST_ACCURACY = 0.992
_ITERATIONS_A_ROW = 10
_SETTLED = 0.25  # of a run, after which its memory must not grow
_ALLOWED_GROWTH = 1.1


def paper(tiny: bool, folder: str) -> None:
    """A first short fit compiles and tunes, so that the timed one does neither."""
    if tiny:
        print("The demo's images stand in for MNIST.\n")
        train, test = demo_images("train", 20), demo_images("test", 10)
    else:
        train, test = read_splits("mnist", Path(folder))
    layers = case_of("cnn3", tiny).layers

    def model_of(iterations: int) -> gn.Classifier:
        solver = gn.Newton(iterations, cg_max_iter=3) if tiny else gn.Newton(iterations)
        return gn.Classifier(layers, solver, preprocess="paper", backend="cuda")

    def show(result: Result) -> None:
        """So that a run which is stopped leaves what it has."""
        if len(result.history) % _ITERATIONS_A_ROW == 0:
            row(len(result.history), time.perf_counter() - start, result.value)

    first_seconds = timing.seconds(partial(model_of(1).fit, *train))
    print(f"A first fit of one iteration took {figure(first_seconds)} s.\n")
    heading("iteration", "seconds", "objective")
    start = time.perf_counter()
    model = model_of(2 if tiny else 100).fit(*train, callback=show)
    seconds = time.perf_counter() - start
    accuracy = model.score(*test)
    steps = sum(record.cg_iterations for record in model.history_)
    print()
    heading("test accuracy", "the paper's", "iterations", "CG steps", "seconds")
    row(f"{accuracy:.2%}", f"{PAPER['mnist']['cnn3']}%", len(model.history_), steps, seconds)
    if accuracy < _LEAST_MNIST_ACCURACY and not tiny:
        raise SystemExit(f"the accuracy is under {_LEAST_MNIST_ACCURACY:.1%}")


def _megabytes() -> tuple[float, float]:
    """That the driver holds, and that are in use in CuPy's pool."""
    cupy = gpu().xp
    free, total = cupy.cuda.runtime.memGetInfo()
    return (total - free) / 1e6, cupy.get_default_memory_pool().used_bytes() / 1e6


def _watch_memory(model: gn.Classifier, tiny: bool) -> bool:
    """Whether it stayed flat."""
    X, y = demo_images("train", 20 if tiny else None)
    sizes: list[tuple[float, float]] = []
    fit = partial(model.fit, X, y, callback=lambda _: sizes.append(_megabytes()))
    seconds = timing.seconds(fit)
    early = np.max(sizes[: math.ceil(_SETTLED * len(sizes)) + 1], axis=0)
    late = np.max(sizes, axis=0)
    held_after, _ = _megabytes()
    accuracy = model.score(*demo_images("test", 5 if tiny else None))
    run = model.solver_.name, len(sizes), model.status_, f"{accuracy:.2%}", seconds
    row(*run, early[0], late[0], held_after, early[1], late[1])
    holds_more, uses_more = late > _ALLOWED_GROWTH * early
    # BatchNewton's batches grow, and so does the memory that its steps leave idle in the pool.
    return not (uses_more if isinstance(model.solver_, gn.BatchNewton) else holds_more)


def memory(tiny: bool) -> None:
    solvers = [gn.Newton(100), gn.BatchNewton(epochs=30), gn.KFAC(30)]
    if tiny:
        solvers = [gn.Newton(4, 0.25, 3), gn.BatchNewton(epochs=2)]
    print("The megabytes that are held are the driver's, for other programs too.\n")
    megabytes = "MB held early", "late", "after", "MB in use early", "late"
    heading("solver", "iterations", "status", "test accuracy", "seconds", *megabytes)
    layers = case_of("cnn3", tiny).layers
    grew = [
        solver.name
        for solver in solvers
        if not _watch_memory(gn.Classifier(layers, solver, backend="cuda"), tiny)
    ]
    if grew:
        raise SystemExit(f"the memory grew under {', '.join(grew)}")


def _without_graphs() -> AbstractContextManager[object]:
    """No step then has room for one."""
    repeated = CudaDevice.repeated
    return mock.patch.object(CudaDevice, "repeated", lambda own, step, _: repeated(own, step, 0))


def graphs(tiny: bool) -> None:
    X, y = demo_images("train", 12 if tiny else None)
    solvers = [gn.Newton(15), gn.BatchNewton(epochs=5), gn.KFAC(5)]
    print("Seconds of a fit on the demo's images, after one that compiles and tunes.\n")
    heading("solver", "with graphs", "without", "graphs built", "replayed", "given up")
    for solver in [gn.KFAC(1, batch_size=2)] if tiny else solvers:
        model = gn.Classifier(case_of("cnn3", tiny).layers, solver, backend="cuda")
        fit = partial(model.fit, X, y)
        fit()
        earlier = gpu().graph_counts()
        seconds = []
        for setting in nullcontext(), _without_graphs():
            with setting:
                seconds.append(timing.seconds(fit))
        row(solver.name, *seconds, *graphs_since(earlier).values())
