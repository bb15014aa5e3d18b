"""The default solver, beside K-FAC and BatchNewton.

Each figure is a mean over the seeds. A time is all of `fit`. Where the default takes `BatchNewton`,
that is not run a second time by name. The job "smooth" sets the default beside SciPy's L-BFGS,
which gets as much time.
"""

from __future__ import annotations

import argparse
import math
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import gpunewton as gn

from ..data import on_all_images
from ..tables import heading, row
from ..timing import hardware
from .jobs import JOBS, Job, Sources

_HELD_OUT = 10_000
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


def _cells(runs: list[Run]) -> tuple[str, ...]:
    score, seconds, steps = np.mean([run[1:] for run in runs], axis=0)
    return f"{score:.2f}", f"{seconds:.1f}", f"{steps:.0f}"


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
        said = f"{run.solver}, seed {seed}: {score:.2f} in {seconds:.1f} s ({model.status_})"
        print(said, file=sys.stderr)
        return run

    def beside_the_solvers(self, job: Job) -> tuple[str, ...]:
        defaults, kfac, newton = [], [], []
        for seed in self.seeds:
            defaults.append(default := self.run(job, "auto", seed))
            kfac.append(self.run(job, "kfac", seed))
            is_same = default.solver == "batch-newton"
            newton.append(default if is_same else self.run(job, "batch-newton", seed))
        return default.solver, *_cells(defaults), *_cells(kfac), *_cells(newton)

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
        errors = f"an error of {ours:.2g}, and L-BFGS one of {theirs:.2g}"
        return f"in {seconds:.1f} s {model.solver_.name} reaches {errors}"


@on_all_images()
def main(parser: argparse.ArgumentParser) -> None:
    for name in ("mnist", "fashion", "cifar"):
        parser.add_argument(name, type=Path)
    names = [*JOBS, "smooth"]
    parser.add_argument("--jobs", nargs="+", choices=names, default=names)
    parser.add_argument("--max-seconds", type=float, help="run BatchNewton alone, for so long")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--preprocess", default="auto")
    parser.add_argument("--hold-out", action="store_true", help="score on 10,000 training images")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    args = parser.parse_args()

    sources = Sources(args.mnist, args.fashion, args.cifar, _HELD_OUT if args.hold_out else 0)
    clock = time.process_time if args.cpu_time else time.perf_counter
    bench = Bench(range(args.seeds), args.backend, args.preprocess, clock)
    print(hardware(args.backend), "\n")
    costs = "seconds", "steps"
    if args.max_seconds:
        heading("job", "score", *costs)
    else:
        others = "K-FAC: score", *costs, "BatchNewton: score", *costs
        heading("job", "the default takes", "score", *costs, *others)
    for name in (each for each in args.jobs if each in JOBS):
        job = JOBS[name](sources)
        _compile(job, args.backend)
        if args.max_seconds:
            solver = gn.BatchNewton(max_seconds=args.max_seconds)
            cells = _cells([bench.run(job, solver, seed) for seed in bench.seeds])
        else:
            cells = bench.beside_the_solvers(job)
        row(name, *cells)
    print()
    if "smooth" in args.jobs:
        print(f"smooth: {bench.beside_lbfgs()}")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
