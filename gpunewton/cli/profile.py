"""Time every kernel of a value, a gradient, a Jacobian and some products, on random images.

gpunewton profile --net cnn5 --shape 32 32 3
gpunewton profile --json --trace trace.json
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import numpy as np

from ..engine.objective import Objective
from ..io.atomic import check_writable
from ..support import profiling
from . import options
from .outputs import protect


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser, images=1000)
    parser.add_argument("--products", type=options.positive, default=5, metavar="N", help="(5)")
    parser.add_argument("--trace", type=Path, metavar="FILE", help="write a trace for Perfetto")


def run(args: argparse.Namespace) -> None:
    if args.trace:
        protect({"--trace": args.trace}, [options.network_file(args)])
        check_writable(args.trace)
    net = options.problem_network(args)
    X = np.random.default_rng(0).standard_normal(
        (args.images, *net.input_shape), np.dtype(args.dtype)
    )
    y = np.arange(args.images) % net.classes
    f = Objective(
        net,
        X,
        y,
        loss="squared",  # the paper's objective
        C=0.01,
        backend=args.backend,
        dtype=args.dtype,
        memory_limit=args.memory_limit,
        trainable=args.trainable,
    )
    with f.active():
        theta, v = f.vector("theta", net.init(0)), f.vector("v", net.init(1))

    def work(products: int) -> None:
        f.value(theta)
        f.value_and_gradient(theta)
        G = f.gauss_newton(theta, jacobian=args.jacobian)
        for _ in range(products):
            G @ v

    work(1)  # so that compiling and first allocations are not timed
    with profiling.profile() as recording:
        work(args.products)
    print(json.dumps(recording.rows) if args.json else recording)
    if args.trace:
        recording.save_trace(args.trace)
