"""Accuracy, seconds and memory of `gpunewton train --pretrained`.

In place of the test folder, a share such as 0.25 holds out so many of the training photos, others
for each seed. Any other option goes to `train`.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from gpunewton.cli import build_parser

from ..processes import printed_json
from ..timing import hardware


def _train(*options: object) -> tuple[float, float]:
    """Its seconds, and its peak resident gigabytes."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "gpunewton", "train", *map(str, options)]
    child = subprocess.Popen(command, env=os.environ | {"GPUNEWTON_FEATURE_CACHE": "off"})
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("training failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def _split(photos: Path, share: float, seed: int, folder: Path) -> tuple[Path, Path]:
    """Two folders of links."""
    files = sorted(photos.glob("*/*"))
    for place, number in enumerate(np.random.default_rng(seed).permutation(len(files))):
        part = "held" if place < share * len(files) else "kept"
        link = folder / part / files[number].relative_to(photos)
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(files[number].resolve())
    return folder / "kept", folder / "held"


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--pretrained", default="auto")
    args, more = parser.parse_known_args()
    build_parser().parse_args(["train", str(args.train), "--out", "model", *more])  # to fail early

    results = []
    row = "{}: {:.2f}% in {:.1f} s and {:.2f} GB"
    print(hardware("auto"))
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.safetensors")
        for seed in range(args.seeds):
            train, test = args.train, args.test
            if not test.exists():
                train, test = _split(train, float(test.name), seed, Path(folder, str(seed)))
            cost = _train(
                train, "--pretrained", args.pretrained, "--seed", seed, "--out", model, *more
            )
            score = printed_json("-m", "gpunewton", "evaluate", model, test, "--json")
            results.append((100 * score["accuracy"], *cost))
            print(row.format(f"seed {seed}", *results[-1]), flush=True)
    print(row.format("mean", *np.mean(results, axis=0)))
