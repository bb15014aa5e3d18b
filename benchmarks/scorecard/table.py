"""Judges the outcomes, and prints a row for each check, or for each job."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..tables import heading, row
from .check import Check, Outcome, mean
from .jobs import Job
from .running import Key, checks_of

_POOLED = "all runs together"


class _Place(NamedTuple):
    row: str
    tool: str
    check: str


_Checks = dict[_Place, Check]
_Runs = dict[_Place, list[Outcome]]


def _entry(check: Check, outcomes: Sequence[Outcome], notes: dict[str, int]) -> str:
    """A reason gets a number in the notes, as many cells share one."""
    if reasons := [each.reason for each in outcomes if each.reason]:
        numbers = sorted({notes.setdefault(reason, len(notes) + 1) for reason in reasons})
        return f"**{check.name} FAILS {numbers}**"
    figure = f"{check.name} {mean(outcomes):.3g}"
    return figure if check.passes(outcomes) else f"**{figure} FAILS, must be {_limits(check)}**"


def _limits(check: Check) -> str:
    if math.isinf(check.least):
        return f"at most {check.most:g}"
    if math.isinf(check.most):
        return f"at least {check.least:g}"
    return f"{check.least:g} to {check.most:g}"


def _by_job(checks: _Checks, runs: _Runs, tools: Sequence[str], notes: dict[str, int]) -> None:
    cells: dict[tuple[str, str], list[str]] = defaultdict(list)
    for place, check in checks.items():
        cells[place.row, place.tool].append(_entry(check, runs[place], notes))
    columns = [tool for tool in tools if any(place.tool == tool for place in checks)]
    heading("job", *columns)
    for name in sorted(dict.fromkeys(place.row for place in checks), key=_POOLED.__eq__):
        row(name, *("; ".join(cells[name, tool]) for tool in columns))


def _by_check(checks: _Checks, runs: _Runs, tools: Sequence[str], notes: dict[str, int]) -> None:
    """And below the table, each job that fails."""
    alike: dict[tuple[str, str, str], list[_Place]] = defaultdict(list)
    for place in sorted(checks, key=lambda place: tools.index(place.tool)):
        alike[place.tool, place.check, _limits(checks[place])].append(place)
    heading("tool", "check", "limits", "jobs that pass", "lowest", "highest")
    failing = []
    for names, places in alike.items():
        failed = [place for place in places if not checks[place].passes(runs[place])]
        passed = f"{len(places) - len(failed)} of {len(places)}"
        if places[0].row == _POOLED:
            passed = f"{'FAILS' if failed else 'holds'} over {len(runs[places[0]])} runs"
        means = np.array([mean(runs[place]) for place in places])
        row(*names, passed, f"{means.min():.3g}", f"{means.max():.3g}")
        failing += failed
    if failing:
        print()
    for place in failing:
        print(f"{place.row}, {place.tool}: {_entry(checks[place], runs[place], notes)}")


def show(
    jobs: Sequence[Job],
    tools: Sequence[str],
    seeds: Sequence[int],
    outcomes: Mapping[Key, Outcome],
    by_job: bool = False,
) -> int:
    """Gives the number of checks that fail."""
    checks: _Checks = {}
    runs: _Runs = defaultdict(list)
    for job in jobs:
        for tool, check in checks_of(job, tools):
            place = _Place(_POOLED if check.is_pooled else job.name, tool, check.name)
            checks[place] = check
            runs[place] += [outcomes[Key(job.name, seed, tool, check.name)] for seed in seeds]

    notes: dict[str, int] = {}
    (_by_job if by_job else _by_check)(checks, runs, tools, notes)
    print()
    for reason, number in notes.items():
        print(f"[{number}] {reason}")
    failed = sum(not check.passes(runs[place]) for place, check in checks.items())
    print(f"{failed} of {len(checks)} checks fail, as means over the seeds {list(seeds)}")
    return failed
