"""What batch normalisation, GELU and pooling add to a step of the airnets on the CPU.

They are fused, so this counts the whole kernels that hold them: each norm's, the last pool's, and
the whitening convolution's. The other pools are a few comparisons inside a convolution. The images
are random, in CIFAR-10's shape, and the times are microseconds of CPU time an image.
"""

from __future__ import annotations

import argparse
import time
from collections import Counter

import numpy as np

import gpunewton as gn

from ..problems import random_images
from ..tables import heading, row
from ..timing import hardware, in_turns

_SHAPE = 32, 32, 3
_KINDS = {
    "norms and their GELU": ("norm", "gelu"),
    "whitening and its GELU": ("whiten",),
    "last pool": ("pool",),
}


def _measure(name: str, batch: int, rounds: int) -> None:
    net = gn.Network.preset(name, _SHAPE, 10)
    X, y = random_images(_SHAPE, batch), np.arange(batch) % net.classes
    f, theta = gn.Objective(net, X, y, backend="cpu").on_batches(), net.init()

    def gradient() -> object:
        return f.value_and_gradient(theta)

    gradient()
    times = in_turns({name: gradient}, rounds, time.process_time)[name]
    with gn.profile() as profile:
        in_turns({name: gradient}, rounds)
    seconds: Counter[str] = Counter()
    for span in profile.spans:
        kind = next((kind for kind, own in _KINDS.items() if span.layer.startswith(own)), "rest")
        seconds[kind] += span.seconds
    shares = [f"{seconds[kind] / seconds.total():.1%}" for kind in _KINDS]
    added = seconds.total() / seconds["rest"] - 1
    row(f"`{name}`", float(np.median(times)) / batch * 1e6, *shares, f"{added:.1%}")


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("networks", nargs="*", default=["airnet-narrow", "airnet"])
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=10)
    args = parser.parse_args()

    print(hardware("cpu"), "\n")
    heading("network", "a gradient", *_KINDS, "together they add")
    for name in args.networks:
        _measure(name, args.batch, args.rounds)
