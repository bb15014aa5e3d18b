"""How cnn3's passes change with threads, the instruction set and the images.

Short jobs give their least time. Long ones never escape the noise of a shared machine, so they give
their total, and the range of the rounds' ratios.
"""

from __future__ import annotations

import argparse
import os
from functools import partial
from unittest import mock

import gpunewton as gn

from ..problems import CNN3, objective, our_passes, random_images
from ..tables import heading, ratio, row
from ..timing import Job, hardware, in_turns

_MORE_IMAGES = 10  # times as many


def _objective(images: int, backend: str = "cpu") -> gn.Objective:
    return objective(CNN3.network(), random_images(CNN3.shape, images), backend)


def _passes(images: int, backend: str = "cpu") -> dict[str, Job]:
    f = _objective(images, backend)
    return our_passes(f, f.net.init())


def _on_threads(count: int, job: Job) -> None:
    with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
        job()


def _threads(images: int, rounds: int) -> None:
    passes = _passes(images)
    for name, title in {
        "loss": "the loss",
        "gradient": "a gradient",
        "stored": "a product",
    }.items():
        times = in_turns({n: partial(_on_threads, n, passes[name]) for n in (1, 2)}, rounds)
        row(f"two threads against one, for {title}", times[1].min() / times[2].min())


def _avx2(images: int, rounds: int) -> None:
    with mock.patch.dict(os.environ, GPUNEWTON_CFLAGS="-march=x86-64-v3"):
        times = in_turns(
            {name: _passes(images, name)["stored"] for name in ("cpu", "numpy")}, rounds
        )
    row("an AVX2 build against numpy, for a product", times["numpy"].min() / times["cpu"].min())


def _more_images(images: int, rounds: int) -> None:
    """Ten small runs stand against one large, so that both meet the same noise."""
    small, large = _objective(images), _objective(_MORE_IMAGES * images)
    theta = small.net.init()
    jobs = {
        "large": lambda: large.value_and_gradient(theta),
        "small": lambda: [small.value_and_gradient(theta) for _ in range(_MORE_IMAGES)],
    }
    times = in_turns(jobs, rounds)
    longer = ratio(times["large"], times["small"] / _MORE_IMAGES)
    print(f"\nA gradient of {_MORE_IMAGES} times the images takes {longer} times as long.")


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--images", type=int, default=3000)
    parser.add_argument("--rounds", type=int, default=10)
    args = parser.parse_args()

    print(hardware("cpu"), "\n")
    heading("what is compared", "speed-up")
    _threads(args.images, args.rounds)
    _avx2(min(args.images, 500), args.rounds)
    _more_images(args.images, args.rounds)
