"""Sets each tool for trusting a model beside a truth that is found another way.

python -m benchmarks.scorecard --small
python -m benchmarks.scorecard --digits MNIST --photos TRASHNET --results scorecard.jsonl
python -m benchmarks.scorecard --jobs 'features/*/50/*' --tools audit influence --seeds 0

It prints one table, and exits with 1 if a check fails. A job's name is its kind of model, its
images, its task, the number of different images, and their flaw.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from .jobs import JOBS, SMALL
from .running import TOOLS, checks_of, run
from .sources import Sources
from .table import show


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.scorecard",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--clothes", type=Path, default=Sources.clothes, help="Fashion-MNIST (the package's part)")
    add("--digits", type=Path, help="MNIST")
    add("--photos", type=Path, help="a folder for each class, with 1,000 photos or more in all")
    add("--others", type=Path, help="a folder of photos of other subjects (the package's clothes)")
    add("--small", action="store_true", help="a few jobs that need no data but the package's")
    add("--jobs", nargs="+", default=["*"], metavar="PATTERN", help="names, which may hold a *")
    add(
        "--tools", nargs="+", choices=TOOLS, default=list(TOOLS), metavar="TOOL", help="%(choices)s"
    )
    add("--seeds", nargs="+", type=int, metavar="SEED", help="(0 1 2; with --small, 0)")
    add(
        "--results",
        type=Path,
        metavar="FILE",
        help="JSON lines to add to. What is there, failed or not, is not measured again, so take "
        "a new file for other code or data",
    )
    add("--by-job", action="store_true", help="a row for each job, and not for each check")
    add("--list", action="store_true", help="only name the jobs")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(arguments)
    tools = list(dict.fromkeys(args.tools))
    seeds = sorted(set(args.seeds or ([0] if args.small else [0, 1, 2])))
    offered = [job for job in (SMALL if args.small else JOBS) if any(checks_of(job, tools))]
    for pattern in args.jobs:
        if not any(fnmatchcase(job.name, pattern) for job in offered):
            parser.error(f"no job that checks these tools is named {pattern}; see --list")
    jobs = [job for job in offered if any(fnmatchcase(job.name, each) for each in args.jobs)]
    if args.list:
        print("\n".join(job.name for job in jobs))
        return 0

    for source in sorted({job.source for job in jobs} | {"others"}):
        path = getattr(args, source)
        if path is None and source != "others":
            parser.error(f"these jobs need --{source}; --small needs no data")
        if path and not path.exists():
            parser.error(f"--{source}: there is no {path}")
    sources = Sources(args.clothes, args.digits, args.photos, args.others)
    outcomes = run(jobs, tools, seeds, sources, args.results)
    return 1 if show(jobs, tools, seeds, outcomes, args.by_job) else 0


if __name__ == "__main__":
    sys.exit(main())
