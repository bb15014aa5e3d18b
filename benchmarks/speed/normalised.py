"""What batch normalisation, GELU and pooling add to a step of the airnets on the CPU.

The shares are of the other kernels' time in a gradient. The first GELU is fused into the whitening
convolution, so that is also timed without it. The other pools are a few comparisons inside a
convolution. The images are random, in CIFAR-10's shape. A gradient's time is in microseconds of CPU
time an image.
"""

from __future__ import annotations

import argparse
import math
import time
from collections import Counter
from functools import partial

import numpy as np

import gpunewton as gn

from ..problems import random_images
from ..tables import heading, row
from ..timing import Job, hardware, in_turns

_SHAPE = 32, 32, 3
_KINDS = "norm", "whiten", "pool"  # of layers, by the start of their names


def _gradient(net: gn.Network, batch: int) -> Job:
    X, y = random_images(_SHAPE, batch), np.arange(batch) % net.classes
    f = gn.Objective(net, X, y, backend="cpu").on_batches(len(X))
    job = partial(f.value_and_gradient, net.init())
    job()
    return job


def _shares(job: Job, rounds: int) -> dict[str, float]:
    """Each kind's time over that of all else. A kernel counts with its least time."""
    least: dict[tuple[str, str], float] = {}
    for _ in range(rounds):
        with gn.profile() as profile:
            job()
        for each in profile.rows:
            key = each["layer"], each["kernel"]
            least[key] = min(least.get(key, math.inf), each["seconds"])
    seconds: Counter[str] = Counter()
    for (layer, _), own in least.items():
        seconds[next((kind for kind in _KINDS if layer.startswith(kind)), "rest")] += own
    return {kind: seconds[kind] / seconds["rest"] for kind in _KINDS}


def _measure(name: str, batch: int, rounds: int) -> None:
    net = gn.Network.preset(name, _SHAPE, 10)
    whiten, _, *rest = net.layers
    job = _gradient(net, batch)
    times = in_turns({name: job}, rounds, time.process_time)[name]
    shares = _shares(job, rounds)
    bare = _shares(_gradient(gn.Network(_SHAPE, [whiten, *rest]), batch), rounds)["whiten"]
    shares["whiten"] -= bare
    added = [share / (1 + bare) for share in shares.values()]
    row(
        f"`{name}`",
        float(np.median(times)) / batch * 1e6,
        *(f"{each:.1%}" for each in (*added, sum(added))),
    )


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("networks", nargs="*", default=["airnet-narrow", "airnet"])
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=10)
    args = parser.parse_args()

    print(hardware("cpu"), "\n")
    heading("network", "a gradient", "norms and their GELU", "first GELU", "last pool", "together")
    for name in args.networks:
        _measure(name, args.batch, args.rounds)
