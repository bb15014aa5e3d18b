"""The default solver, beside K-FAC and `BatchNewton`; or `BatchNewton` given a time.

    python -m benchmarks.batch_newton MNIST FASHION_MNIST CIFAR_10 [--jobs mnist few] [--hold-out]
    python -m benchmarks.batch_newton MNIST FASHION_MNIST CIFAR_10 --jobs cifar --max-seconds 140

Each figure is a mean over the seeds. A time is all of `fit`. Where the default takes `BatchNewton`,
that is not run a second time by name. The job "smooth" sets the default beside
SciPy's L-BFGS, which gets as much time. `--hold-out` scores on 10,000 training images in place of
the test set, and is the way to try another rule. `--cpu-time` is for one thread on a busy machine.
"""

from __future__ import annotations

import argparse
import math
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import gpunewton as gn
from gpunewton.io.readers.base import Dataset

from . import common, jobs
from .jobs import Job, Sources

_IMAGES = 9_000  # for the networks below, whose layers are slower
_SIGMOID = gn.Activation("sigmoid")
_GATE = gn.Gate([gn.GlobalAvgPool(), gn.Conv(4, 1), gn.Conv(16, 1, relu=False), _SIGMOID])
_BLOCK = gn.Residual([gn.Conv(16, 3, groups=16), gn.Conv(16, 1, relu=False), _GATE], relu=False)


def _stages(*middle: Any) -> list[Any]:
    return [
        layer
        for width in (16, 32)
        for layer in (gn.Conv(width, 3, relu=False), *middle, gn.MaxPool(2))
    ]


def _on_small_clothes(network: list[Any], sources: Sources) -> Job:
    """At every other pixel."""
    train, test = jobs.splits(sources.fashion, sources.holds_out)
    few = Dataset(train.X[:_IMAGES, ::2, ::2], train.y[:_IMAGES])
    return Job(network, few, Dataset(test.X[:, ::2, ::2], test.y))


NETWORKS = {
    "gated": [gn.Conv(16, 3, pool=2), _BLOCK, _BLOCK, _BLOCK, gn.GlobalAvgPool()],
    "normed": _stages(gn.GroupNorm(4), gn.Activation("relu")),
    "sigmoid": [*_stages(_SIGMOID), gn.Dense(64, relu=False), _SIGMOID, gn.Dense(10)],
}
JOBS = jobs.JOBS | {name: partial(_on_small_clothes, own) for name, own in NETWORKS.items()}
SMOOTH = [gn.Dense(24, relu=False), gn.Activation("tanh"), gn.Dense(1)]


class Run(NamedTuple):
    solver: str
    score: float  # in percent
    seconds: float
    steps: int


def _steps(model: Any, images: int) -> int:
    if isinstance(model.solver_, gn.KFAC):
        return math.ceil(images / model.solver_.batch_size) * len(model.history_)
    return sum(record.steps or 1 for record in model.history_)


def _cells(runs: list[Run]) -> str:
    score, seconds, steps = np.mean([run[1:] for run in runs], axis=0)
    return f"{score:.2f} | {seconds:.1f} | {steps:.0f}"


def _compile(job: Job, backend: str) -> None:
    """So that no solver's time holds the compiler's."""
    for solver in (gn.KFAC(1), gn.BatchNewton(1)):
        rows = np.unique(job.train.y, return_index=True)[1][:200]
        model = job.estimator(job.network, solver, backend=backend)
        with warnings.catch_warnings(action="ignore"):  # that so short a run learns nothing
            model.fit(*(part[rows] for part in job.train))


class Bench(NamedTuple):
    seeds: range
    backend: str
    preprocess: str
    clock: Callable[[], float]

    def run(self, job: Job, solver: Any, seed: int) -> Run:
        model = job.estimator(
            job.network, solver, preprocess=self.preprocess, backend=self.backend, seed=seed
        )
        start = self.clock()
        model.fit(*job.train)
        seconds = self.clock() - start
        score = 100 * model.score(*job.test)
        run = Run(model.solver_.name, score, seconds, _steps(model, len(job.train.y)))
        print(f"  {run.solver}, seed {seed}: {_cells([run])} ({model.status_})", flush=True)
        return run

    def beside_the_solvers(self, job: Job) -> str:
        defaults, kfac, newton = [], [], []
        for seed in self.seeds:
            defaults.append(default := self.run(job, "auto", seed))
            kfac.append(self.run(job, "kfac", seed))
            is_same = default.solver == "batch-newton"
            newton.append(default if is_same else self.run(job, "batch-newton", seed))
        return " | ".join([default.solver, *map(_cells, (defaults, kfac, newton))])

    def _lbfgs(self, f: gn.Objective, seed: int, seconds: float) -> np.ndarray:
        theta = f.net.init(seed)
        f.value_and_gradient(theta)
        deadline = self.clock() + seconds

        def watch(_: np.ndarray) -> None:
            if self.clock() > deadline:
                raise StopIteration

        endless = {"maxiter": 10**8, "maxfun": 10**8, "ftol": 0, "gtol": 0}
        how = {"jac": True, "method": "L-BFGS-B", "callback": watch, "options": endless}
        return optimize.minimize(f.value_and_gradient, theta, **how).x

    def beside_lbfgs(self) -> str:
        """Root mean square errors on new points. L-BFGS runs on the CPU in float64."""
        points = np.random.default_rng(0).uniform(-1, 1, (2300, 1, 1, 2))
        values = np.sin(3 * points[:, 0, :, 0]) * np.cos(2 * points[:, 0, :, 1])
        X, T = np.split(points / points.std(), [300])
        y, t = np.split(values, [300])
        net = gn.Network((1, 1, 2), SMOOTH)
        exact = {"backend": "cpu", "dtype": "float64", "task": "regress"}
        train, test = (gn.Objective(net, *pair, "squared", **exact) for pair in ((X, y), (T, t)))
        gn.Regressor(SMOOTH, backend=self.backend).fit(X, y)  # to compile
        rows = []
        for seed in self.seeds:
            start = self.clock()
            model = gn.Regressor(SMOOTH, backend=self.backend, seed=seed).fit(X, y)
            seconds = self.clock() - start
            ours = math.sqrt(np.square(model.predict(T) - t).mean())
            rows.append((seconds, ours, math.sqrt(test.value(self._lbfgs(train, seed, seconds)))))
        seconds, ours, theirs = np.mean(rows, axis=0)
        return f"{model.solver_.name} | {seconds:.1f} s | error {ours:.2g} | L-BFGS {theirs:.2g}"


@common.on_all_images()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("mnist", "fashion", "cifar"):
        parser.add_argument(name, type=Path)
    names = [*JOBS, "smooth"]
    parser.add_argument("--jobs", nargs="+", choices=names, default=names)
    parser.add_argument("--max-seconds", type=float)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--preprocess", default="auto")
    parser.add_argument("--hold-out", action="store_true")
    parser.add_argument("--cpu-time", action="store_true")
    args = parser.parse_args()

    sources = Sources(args.mnist, args.fashion, args.cifar, args.hold_out)
    clock = time.process_time if args.cpu_time else time.perf_counter
    bench = Bench(range(args.seeds), args.backend, args.preprocess, clock)
    print(common.hardware(args.backend))
    print("job, the default's solver; then score, seconds and steps of it, K-FAC and BatchNewton")
    for name in args.jobs:
        if name == "smooth":
            print(f"| {name} | {bench.beside_lbfgs()} |", flush=True)
            continue
        job = JOBS[name](sources)
        _compile(job, args.backend)
        if args.max_seconds:
            solver = gn.BatchNewton(max_seconds=args.max_seconds)
            cells = _cells([bench.run(job, solver, seed) for seed in bench.seeds])
        else:
            cells = bench.beside_the_solvers(job)
        print(f"| {name} | {cells} |", flush=True)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
