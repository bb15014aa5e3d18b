"""This checkout's time over another's, such as the last release's.

    git worktree add ../before COMMIT
    python -m benchmarks.speed checkout ../before

Each side runs in a process of its own, and the two take turns. As a process may be lucky in where
its memory lies, several pairs are started, one after another. The case "imported" is torchvision's
ResNet-18, with its batch normalisation.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from ..emulated import ONE_LARGE_CARD
from ..processes import ROOT
from ..tables import heading, row
from ..timing import hardware
from .checkout_side import CASES, JOBS, Costs

# The benchmarks are this checkout's, so they are imported before the other comes into the path.
_SIDE = """
import sys, benchmarks
sys.path.insert(0, {checkout!r})
from benchmarks.speed.checkout_side import serve
serve({checkout!r}, {case!r}, {is_emulated!r})
"""


def _started(checkout: Path, case: str, is_emulated: bool = False) -> subprocess.Popen[str]:
    program = _SIDE.format(checkout=str(checkout.resolve()), case=case, is_emulated=is_emulated)
    emulator = ONE_LARGE_CARD if is_emulated else ()
    return subprocess.Popen(
        [sys.executable, *emulator, "-c", program],
        cwd=ROOT,
        env=os.environ | {"GPUNEWTON_TUNE": "first"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _costs(side: subprocess.Popen[str], job: str) -> Costs:
    print(job, file=side.stdin, flush=True)
    if not (answer := side.stdout.readline()):
        raise SystemExit(f"one side failed at the job {job!r}")
    return json.loads(answer)


def _compare_times(case: str, args: argparse.Namespace) -> None:
    times = defaultdict(list)
    for _ in range(args.pairs):
        with _started(args.other, case) as theirs, _started(ROOT, case) as ours:
            for job in JOBS:
                for side in theirs, ours:
                    _costs(side, job)  # which may compile
                for turn in range(args.rounds):
                    order = (ours, theirs) if turn % 2 else (theirs, ours)
                    found = {side: _costs(side, job) for side in order}
                    for name in found[ours]:
                        times[name].append([found[own][name]["seconds"] for own in (theirs, ours)])
    for name, pairs in times.items():
        other, own = 1e3 * np.transpose(pairs)
        low, middle, high = np.percentile(own / other, [25, 50, 75])
        spread = f"{low:.3f} to {high:.3f}"
        row(case, name, np.median(other), np.median(own), f"{middle:.3f}", spread)


def _compare_launches(case: str, args: argparse.Namespace) -> None:
    with _started(args.other, case, True) as theirs, _started(ROOT, case, True) as ours:
        for job in JOBS:
            for side in theirs, ours:
                _costs(side, job)  # which may check kernels, and make tables
            other, own = _costs(theirs, job), _costs(ours, job)
            for name in own:
                counts = (
                    side[name][kind] for kind in ("launches", "waits") for side in (other, own)
                )
                row(case, name, *(f"{count:g}" for count in counts))


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("other", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument(
        "--launches", action="store_true", help="count them on the emulated GPU, in place of timing"
    )
    args = parser.parse_args()
    if not (args.other / "gpunewton" / "__init__.py").is_file():
        parser.error(f"{args.other} is not a checkout of gpunewton")

    if args.launches:
        heading("network", "job", "launches there", "here", "waits there", "here")
    else:
        print(hardware("cpu"), "\n")
        heading("network", "job", "ms there", "ms here", "here over there", "its middle half")
    compare = _compare_launches if args.launches else _compare_times
    for case in args.cases:
        compare(case, args)
