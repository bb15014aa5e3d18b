"""How long a first run of a pretrained network waits for the C compiler.

Each network starts from an empty cache. The weights are downloaded unless they are there already.
"""

from __future__ import annotations

import argparse
import os
import resource
import tempfile
import time
from pathlib import Path
from unittest import mock

import gpunewton as gn
from gpunewton.estimators import pretrained

from .. import problems, timing
from ..tables import heading, row


def _compilers_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _measure(net: gn.Network, trainable: str) -> tuple[int, float, float]:
    """The libraries, their core-seconds, and the seconds until an objective is ready."""
    X = problems.random_images(net.input_shape, 1)
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, GPUNEWTON_CACHE=cache):
        spent = _compilers_seconds()
        start = time.perf_counter()
        gn.Objective(net, X, [0], backend="cpu", trainable=trainable)
        waited = time.perf_counter() - start
        return len(list(Path(cache).glob("*.so"))), _compilers_seconds() - spent, waited


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names", nargs="*", default=["auto", "efficientnet_b0", "convnext_tiny.fb_in22k"]
    )
    parser.add_argument("--trainable", nargs="+", choices=["head", "all"], default=["head", "all"])
    args = parser.parse_args()
    print(timing.hardware("cpu"), "\n")
    heading("network", "trained", "libraries", "core-seconds", "seconds waited")
    for name in args.names:
        net = pretrained.fetch(name).network
        for trainable in args.trainable:
            libraries, *seconds = _measure(net, trainable)
            row(name, trainable, str(libraries), *seconds)
