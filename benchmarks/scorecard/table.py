"""Judges the outcomes, and prints a row for each job and a column for each tool."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..tables import heading, row
from .check import Check, Outcome, mean
from .jobs import Job
from .running import Key, checks_of

_POOLED = "all runs together"


class _Place(NamedTuple):
    row: str
    tool: str
    check: str


def _bounds(check: Check) -> str:
    if math.isinf(check.least):
        return f"limit {check.most:g}"
    if math.isinf(check.most):
        return f"limit {check.least:g}"
    return f"limits {check.least:g} to {check.most:g}"


def _entry(check: Check, outcomes: Sequence[Outcome], notes: dict[str, int]) -> str:
    """A reason gets a number in the notes, as many cells share one."""
    if reasons := [each.reason for each in outcomes if each.reason]:
        numbers = sorted({notes.setdefault(reason, len(notes) + 1) for reason in reasons})
        return f"**{check.name} FAILS {numbers}**"
    figure = f"{check.name} {mean(outcomes):.3g}"
    return figure if check.passes(outcomes) else f"**{figure} FAILS, {_bounds(check)}**"


def show(
    jobs: Sequence[Job], tools: Sequence[str], seeds: Sequence[int], outcomes: Mapping[Key, Outcome]
) -> int:
    """Gives the number of checks that fail."""
    checks: dict[_Place, Check] = {}
    runs: dict[_Place, list[Outcome]] = defaultdict(list)
    for job in jobs:
        for tool, check in checks_of(job, tools):
            place = _Place(_POOLED if check.is_pooled else job.name, tool, check.name)
            checks[place] = check
            runs[place] += [outcomes[Key(job.name, seed, tool, check.name)] for seed in seeds]

    notes: dict[str, int] = {}
    cells: dict[tuple[str, str], list[str]] = defaultdict(list)
    for place, check in checks.items():
        cells[place.row, place.tool].append(_entry(check, runs[place], notes))
    columns = [tool for tool in tools if any(place.tool == tool for place in checks)]
    heading("job", *columns)
    for name in (*(job.name for job in jobs), _POOLED):
        if any(place.row == name for place in checks):
            row(name, *("; ".join(cells[name, tool]) for tool in columns))
    print()
    for reason, number in notes.items():
        print(f"[{number}] {reason}")
    failed = sum(not check.passes(runs[place]) for place, check in checks.items())
    print(f"{failed} of {len(checks)} checks fail, as means over the seeds {list(seeds)}")
    return failed
