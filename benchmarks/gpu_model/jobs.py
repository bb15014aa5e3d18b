"""What is modelled: the passes of the paper's networks, and whole K-FAC steps of the others."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpunewton as gn

from . import choosing, costs
from .choosing import Passes
from .recording import Launch, Recorder

STEPS_A_REFRESH = 40  # of the factors, in all but the start of a run
# As an estimator trains them: from scratch on a large set, and from pretrained weights.
SOLVERS = {
    "resnet9": gn.KFAC(1, batch_size=256, factors="patches", refresh=1),
    "resnet18": gn.KFAC(1, batch_size=32, factors="centred", refresh=1),
    "airnet": gn.KFAC(1, batch_size=256, factors="patches", refresh=1),
}
_STEPS = 5


def _objective(net: gn.Network, X: np.ndarray, precision: str = "full") -> gn.Objective:
    device = gn.backends.select("cuda", "float32")
    device.precision = precision
    return gn.Objective(net, X, np.arange(len(X)) % net.classes, "squared", backend=device)


def _passes(recorder: Recorder, make: Callable[[], gn.Objective], *names: str) -> Passes:
    f = make()
    theta = f.vector("theta", f.net.init(0))
    held = []
    jobs = {
        "loss": lambda: f.value(theta),
        "gradient": lambda: f.value_and_gradient(theta),
        "jacobian": lambda: held.append(f.gauss_newton(theta, jacobian="stored")),
        "product": lambda: held[0] @ theta,
    }
    if "product" in names and "jacobian" not in names:
        recorder.of(jobs["jacobian"], replays=False)
    return {name: recorder.of(jobs[name]) for name in names}


def _contests(record: Callable[[], Passes], images: int) -> tuple[Any, list[dict[str, Any]]]:
    results = choosing.contests(record)
    rows = [
        {
            "layer": layer,
            "job": job,
            "microseconds_per_image": {name: 1e6 * own / images for name, own in seconds.items()},
        }
        for (layer, job), seconds in results.items()
    ]
    return results, rows


def of_passes(recorder: Recorder, net: gn.Network, images: int, tunes: bool) -> dict[str, Any]:
    make = partial(_objective, net, np.zeros((images, *net.input_shape), np.float32))
    record = partial(_passes, recorder, make, "loss", "gradient")
    results, rows = _contests(partial(record, "product"), images) if tunes else ({}, [])
    with choosing.taking(partial(choosing.winner, results)):
        recorded = record("jacobian", "product")
    operations = {}
    for name, launches in recorded.items():
        own = costs.totals(launches, images) | {"kernels": costs.by_kernel(launches, images)}
        if name != "jacobian":
            own["pytorch"] = costs.pytorch_microseconds(net, name, images, recorder.card)
        operations[name] = own
    return {"operations": operations, "contests": rows}


def _around_each_step(f: gn.Objective, solver: gn.KFAC, note: Callable[[], Any]) -> list[Any]:
    """What `note` gives before and after each of a few steps."""
    notes = []
    stepped_on = f.on_batches(solver.first_batch(f.count)).function
    usual = stepped_on.repeated

    def repeated(step: Callable[..., Any]) -> Callable[..., Any]:
        own = usual(step)

        def noted(*arguments: Any) -> Any:
            notes.append(note())
            result = own(*arguments)
            notes.append(note())
            return result

        return noted

    stepped_on.repeated = repeated
    solver.minimize(f, f.net.init(0))
    return notes


def _step_and_refresh(
    recorder: Recorder, f: gn.Objective, solver: gn.KFAC
) -> tuple[list[Launch], list[Launch]]:
    marks: list[int] = []
    recorder.of(lambda: marks.extend(_around_each_step(f, solver, lambda: len(recorder.launches))))
    refreshed, stepped, ended = marks[-3:]
    return recorder.launches[stepped:ended], recorder.launches[refreshed:stepped]


def of_steps(recorder: Recorder, net: gn.Network, solver: gn.KFAC, tunes: bool) -> dict[str, Any]:
    images = solver.batch_size

    def make(steps: int) -> gn.Objective:
        return _objective(net, np.zeros((steps * images, *net.input_shape), np.uint8), "auto")

    record = partial(_passes, recorder, partial(make, 1), "loss", "gradient")
    results, rows = _contests(record, images) if tunes else ({}, [])
    with choosing.taking(partial(choosing.winner, results)):
        step, refresh = _step_and_refresh(recorder, make(_STEPS), solver)
        graphs = _around_each_step(make(_STEPS), solver, lambda: recorder.machine.counts["graphs"])
    is_graph = graphs[-1] > graphs[-2]
    host_calls = 1 + sum(each.kernel == "uploads" for each in step) if is_graph else None
    between = STEPS_A_REFRESH * images
    operations = {
        "step": costs.totals(step, images, host_calls) | {"kernels": costs.by_kernel(step, images)},
        "refresh": costs.totals(refresh, between) | {"kernels": costs.by_kernel(refresh, between)},
    }
    microseconds = sum(own["microseconds_per_image"]["all"] for own in operations.values())
    return {
        "operations": operations,
        "contests": rows,
        "step_is_one_graph": is_graph,
        "images_per_second": 1e6 / microseconds,
    }
