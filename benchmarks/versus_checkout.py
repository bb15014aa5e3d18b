"""This checkout's time over another's, such as the last release's, taken in turns.

    git worktree add ../before COMMIT
    python benchmarks/versus_checkout.py ../before

Each side runs in a process of its own. As a process may be lucky in where its memory lies, several
pairs are started, one after another.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

CASES = ("cnn3", (28, 28, 1), 2000), ("cnn5", (32, 32, 3), 600), ("resnet18", (224, 224, 3), 8)


def _jobs(name: str, shape: tuple[int, ...], count: int) -> dict[str, Callable[[], object]]:
    import gpunewton as gn

    net = gn.Network.preset(name, shape)
    X = np.random.default_rng(0).standard_normal((count, *shape), np.float32)
    f = gn.Objective(net, X, np.arange(count) % 10, "squared", 0.01, backend="cpu")
    theta, v = (np.float32(net.init(seed)) for seed in (0, 1))
    chosen = f.gauss_newton(theta)
    free = f.gauss_newton(theta, jacobian="free")
    jobs = {
        "loss": lambda: f.value(theta),
        "gradient": lambda: f.value_and_gradient(theta),
        "product": lambda: chosen @ v,
        "free product": lambda: free @ v,
    }
    if name == "cnn3":
        jobs["K-FAC epoch"] = lambda: gn.KFAC(1, batch_size=64).minimize(f, theta)
    return {f"{name}, {job}": work for job, work in jobs.items()}


def serve() -> None:
    """Times each job whose name comes on standard input."""
    jobs = {name: job for case in CASES for name, job in _jobs(*case).items()}
    print(json.dumps(list(jobs)), flush=True)
    for name in sys.stdin:
        start = time.perf_counter()
        jobs[name.strip()]()
        print(time.perf_counter() - start, flush=True)


def _started(checkout: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def _seconds(side: subprocess.Popen, job: str) -> float:
    print(job, file=side.stdin, flush=True)
    return float(side.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description="Time this checkout against another.")
    parser.add_argument("other", type=Path)
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=6)
    args = parser.parse_args()
    ratios = defaultdict(list)
    for _ in range(args.pairs):
        with _started(args.other) as theirs, _started(Path(__file__).parents[1]) as ours:
            theirs.stdout.readline()
            for job in json.loads(ours.stdout.readline()):
                for turn in range(-1, args.rounds):  # the first one warms up
                    order = (ours, theirs) if turn % 2 else (theirs, ours)
                    seconds = {side: _seconds(side, job) for side in order}
                    if turn >= 0:
                        ratios[job].append(seconds[ours] / seconds[theirs])
    for job, found in ratios.items():
        low, middle, high = np.percentile(found, [25, 50, 75])
        print(f"{job:<24}{middle:.3f}  (the middle half: {low:.3f} to {high:.3f})")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
