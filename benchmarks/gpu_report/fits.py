"""The steps that time whole fits."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import gpunewton as gn
from gpunewton.backends.cuda.device import CudaDevice

from .. import common
from ..paper import PAPER, read_splits
from .measuring import case_of, demo_images, gpu, graphs_since, heading, row

_LEAST_MNIST_ACCURACY = 0.992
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

    def fitted(iterations: int) -> gn.Classifier:
        solver = gn.Newton(iterations, cg_max_iter=3) if tiny else gn.Newton(iterations)
        return gn.Classifier(layers, solver, preprocess="paper", backend="cuda").fit(*train)

    first_seconds = common.seconds(partial(fitted, 1))
    models = []
    seconds = common.seconds(lambda: models.append(fitted(2 if tiny else 100)))
    (model,) = models
    accuracy = model.score(*test)
    steps = sum(record.cg_iterations for record in model.history_)
    heading(
        "test accuracy", "the paper's", "iterations", "CG steps", "seconds", "a first fit of one"
    )
    published = f"{PAPER['mnist']['cnn3']}%"
    row(f"{accuracy:.2%}", published, len(model.history_), steps, seconds, first_seconds)
    if accuracy < _LEAST_MNIST_ACCURACY and not tiny:
        raise SystemExit(f"the accuracy is under {_LEAST_MNIST_ACCURACY:.1%}")


def _held_megabytes() -> float:
    free, total = gpu().xp.cuda.runtime.memGetInfo()
    return (total - free) / 1e6


def memory(tiny: bool) -> None:
    X, y = demo_images("train", 20 if tiny else None)
    test = demo_images("test", 5 if tiny else None)
    solvers = [gn.Newton(100), gn.BatchNewton(epochs=30), gn.KFAC(30)]
    print("The megabytes are all that the driver holds, for other programs too.\n")
    heading(
        "solver", "iterations", "status", "test accuracy", "seconds", "MB early", "late", "after"
    )
    grew = []
    for solver in [gn.Newton(4, 0.25, 3)] if tiny else solvers:
        sizes: list[float] = []
        model = gn.Classifier(case_of("cnn3", tiny).layers, solver, backend="cuda")
        watch = lambda _, sizes=sizes: sizes.append(_held_megabytes())  # noqa: E731
        seconds = common.seconds(partial(model.fit, X, y, callback=watch))
        early = max(sizes[: math.ceil(_SETTLED * len(sizes)) + 1])
        megabytes = early, max(sizes), _held_megabytes()
        row(
            solver.name, len(sizes), model.status_, f"{model.score(*test):.2%}", seconds, *megabytes
        )
        if max(sizes) > _ALLOWED_GROWTH * early:
            grew.append(solver.name)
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
                seconds.append(common.seconds(fit))
        row(solver.name, *seconds, *graphs_since(earlier).values())
