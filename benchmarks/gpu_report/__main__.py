"""Checks and times gpunewton on this machine's GPU, in three parts of at most ten minutes each.

    python -m benchmarks.gpu_report FOLDER [--part right|fast|why] [--mnist FOLDER] [--cifar PATH]

Each part writes PART.md and PART.log into the folder, and goes on past a failure. It needs no
network. The status is 1 if any step failed.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from ..accuracy.paper import read_splits
from .plan import PARTS, Setting
from .running import PART_SECONDS, run_part


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gpu_report",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("folder", type=Path)
    add("--part", action="append", choices=PARTS, help="(all three)")
    add("--mnist", type=Path, metavar="FOLDER", help="all of MNIST, for the paper's experiment")
    add("--cifar", type=Path, metavar="PATH", help="all of CIFAR-10, for the airnets' whole runs")
    add("--emulated", action="store_true", help="a tiny form, on the emulator")
    add("--seconds", type=float, default=PART_SECONDS, help=f"for each part ({PART_SECONDS})")
    args = parser.parse_args()
    try:
        if args.mnist:
            read_splits("mnist", args.mnist)  # so that a wrong folder shows at once
        if args.cifar:
            read_splits("cifar10", args.cifar)
        args.folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    mnist, cifar = (path and path.resolve() for path in (args.mnist, args.cifar))
    failed = []
    for name in args.part or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            setting = Setting(args.emulated, mnist, Path(scratch), cifar)
            failed += run_part(PARTS[name](setting), args.folder / name, args.seconds)
    print(f"wrote into {args.folder}" + "".join(f"\nfailed: {title}" for title in failed))
    sys.exit(int(bool(failed)))


if __name__ == "__main__":
    main()
