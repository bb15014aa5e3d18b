"""One side of `checkout`. It runs on older commits too, and so keeps to the public interface."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpunewton as gn

from .. import emulated, problems
from ..problems import Preset

Reading = dict[str, float]  # of the clock, or of the emulator's counts
Costs = dict[str, Reading]  # by the name of a job's part
Meter = Callable[[], Reading]


class Case(NamedTuple):
    preset: Preset
    images: int  # of a pass
    kfac: dict[str, int | str]
    steps: int  # of an epoch
    is_imported: bool = False


_AS_IN_FINE_TUNING = {"batch_size": 32, "factors": "centred"}
CASES = {
    "cnn3": Case(problems.CNN3, 2000, {"batch_size": 64}, 30),
    "cnn5": Case(problems.CNN5, 600, {"batch_size": 64}, 10),
    "resnet18": Case(problems.RESNET18, 8, _AS_IN_FINE_TUNING, 2),
    "imported": Case(problems.RESNET18, 8, _AS_IN_FINE_TUNING, 2, is_imported=True),
}
_PASSES = {
    "loss": "value",
    "gradient": "gradient",
    "free": "product, with no stored Jacobian",
    "jacobian": "building the Jacobian",
    "stored": "product, with a stored Jacobian",
}
JOBS = (*_PASSES, "kfac")
_NEVER = 10**6  # steps


def _clock() -> Reading:
    return {"seconds": time.perf_counter()}


def _counts() -> Reading:
    return {kind: emulated.machine().counts[kind] for kind in ("launches", "waits")}


def _between(start: Reading, end: Reading, parts: int = 1) -> Reading:
    return {kind: (end[kind] - start[kind]) / parts for kind in start}


def _network(case: Case) -> tuple[gn.Network, np.ndarray]:
    if case.is_imported:
        from ..peers.vision import random_module

        return gn.from_torch(random_module(case.preset.name), case.preset.shape)
    net = case.preset.network()
    return net, net.init(0)


def _kfac(case: Case, f: gn.Objective, theta: np.ndarray, meter: Meter) -> Costs:
    """The factors are estimated at the first step alone, so the second epoch has only steps."""
    readings = [meter()]
    solver = gn.KFAC(2, refresh=_NEVER, **case.kfac)
    solver.minimize(f, theta, callback=lambda _: readings.append(meter()))
    start, middle, end = readings
    return {
        "K-FAC's first epoch, with its factors": _between(start, middle),
        "a K-FAC step": _between(middle, end, case.steps),
    }


def serve(checkout: str, name: str, is_emulated: bool) -> None:
    """Prints the costs of each job whose name comes on standard input."""
    if not Path(gn.__file__).is_relative_to(checkout):
        raise SystemExit(f"gpunewton came from {gn.__file__}, and not from {checkout}")
    backend, meter = ("cuda", _counts) if is_emulated else ("cpu", _clock)
    if is_emulated:
        emulated.without_arithmetic()
    case = CASES[name]
    net, theta = _network(case)
    theta = theta.astype(np.float32)

    def objective(images: int) -> gn.Objective:
        return problems.objective(net, problems.random_images(net.input_shape, images), backend)

    passes = problems.our_passes(objective(case.images), theta)
    training = objective(case.steps * case.kfac["batch_size"])
    for job in map(str.strip, sys.stdin):
        if job == "kfac":
            costs = _kfac(case, training, theta, meter)
        else:
            start = meter()
            passes[job]()
            costs = {_PASSES[job]: _between(start, meter())}
        print(json.dumps(costs), flush=True)
