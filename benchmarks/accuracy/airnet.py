"""An airnet under our solvers with their defaults, and under Muon in PyTorch.

All train on all the images. The seconds are the processor's: ours for all of `fit` without its
judging, and PyTorch's for its training loop. Set OMP_NUM_THREADS=1 to compare them. The operations
are those of plain convolutions.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpunewton as gn
from gpunewton.io.readers.base import Dataset

from ..data import on_all_images, rows_of, splits
from ..tables import heading, row
from ..timing import hardware
from . import operations

_TOOLS = "kfac", "batch-newton", "muon", "muon-bfloat16"


class Run(NamedTuple):
    accuracy: float  # in percent
    seconds: float
    steps: int
    operations: float = math.nan


def _ours(tool: str, args: Any, train: Dataset, test: Dataset, seed: int) -> Run:
    solver = gn.KFAC(args.epochs) if tool == "kfac" else gn.BatchNewton(args.epochs)
    model = gn.Classifier(args.net, solver, augment=args.augment, seed=seed, views=args.views)
    with on_all_images():
        with warnings.catch_warnings(action="ignore"):  # that so short a run learns nothing
            model.fit(*rows_of(train, np.unique(train.y, return_index=True)[1]))  # compiles
        start = time.process_time()
        model.fit(*train)
    seconds = time.process_time() - start
    accuracy = 100 * model.score(*test)
    if tool != "kfac":
        return Run(accuracy, seconds, sum(record.steps for record in model.history_))
    images = len(train.y)
    count = operations.of_gradients(model.network_, args.epochs * images)
    count += operations.of_factors(model.network_, model.solver_, images)
    return Run(accuracy, seconds, args.epochs * math.ceil(images / model.solver_.batch_size), count)


def _muons(tool: str, args: Any, train: Dataset, test: Dataset, seed: int) -> Run:
    from ..peers.muon import Muon

    net = gn.Network.preset(args.net, train.X.shape[1:], len(np.unique(train.y)))
    peer = Muon(net, args.epochs, args.batch, tuple(args.augment), tool == "muon-bfloat16")
    steps = args.epochs * math.ceil(len(train.y) / args.batch)
    count = operations.of_gradients(net, args.epochs * len(train.y))
    return Run(*peer.run(train, test, seed), steps, count)


def main(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, help="with a training and a test split")
    add("--net", choices=["airnet-narrow", "airnet"], default="airnet-narrow")
    add("--tools", nargs="+", choices=_TOOLS, default=["kfac", "muon"], help="(kfac muon)")
    add("--epochs", type=int, default=4, help="(4)")
    add("--augment", nargs="*", choices=["flip", "shift"], default=["flip", "shift"], help="(both)")
    add("--views", type=int, default=1, help="of our predictions (1)")
    add("--batch", type=int, default=256, help="Muon's (256)")
    add("--seeds", type=int, default=1, help="(1)")
    add("--hold-out", type=int, default=0, metavar="N", help="score on so many training images")
    args = parser.parse_args()
    train, test = splits(args.data, args.hold_out)
    print(hardware("auto"), "\n")
    heading("tool", "accuracy", "seconds", "steps", "TFLOP", "each seed's accuracy")
    for tool in args.tools:
        measure = _muons if tool.startswith("muon") else _ours
        runs = [measure(tool, args, train, test, seed) for seed in range(args.seeds)]
        accuracy, seconds, steps, count = np.mean(runs, axis=0).tolist()
        each = ", ".join(f"{run.accuracy:.2f}" for run in runs)
        counted = "" if math.isnan(count) else count / 1e12
        row(tool, f"{accuracy:.2f}", seconds, round(steps), counted, each)
