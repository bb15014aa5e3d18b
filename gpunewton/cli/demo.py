"""Train cnn3 by Newton-CG on the Fashion-MNIST subset that ships in the package.

gpunewton demo
gpunewton demo --backend cpu --max-iter 10
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

from .. import backends
from ..estimators.classifier import Classifier
from ..io.datasets import read_dataset
from ..solvers import Newton
from . import options

DATA = Path(__file__).parents[1] / "data" / "fashion-mnist-subset.npz"
_C = 0.05  # the paper's 0.01 suits twelve times as many images, and underfits these


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--max-iter", type=options.positive, default=20, metavar="N", help="(20)")
    options.add_backend(parser, dtype=False, limit=False)


def run(args: argparse.Namespace) -> None:
    train, test = read_dataset(DATA, "train"), read_dataset(DATA, "test")
    backend = backends.select(args.backend, "float32").name
    print(
        f"training cnn3 on {len(train.X):,} Fashion-MNIST images, {backend} backend",
        file=sys.stderr,
    )
    model = Classifier(
        "cnn3", Newton(max_iter=args.max_iter), C=_C, preprocess="paper", backend=args.backend
    )
    start = time.perf_counter()
    model.fit(*train)
    print(f"trained in {time.perf_counter() - start:.0f} s on the {backend} backend")
    print(f"test accuracy: {model.score(*test):.2%}")
