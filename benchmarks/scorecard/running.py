"""Runs the checks of each tool, and keeps their outcomes in a file to resume from."""

from __future__ import annotations

import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from . import audit, duplicates, influence, probabilities, score, strangers
from .check import Check, Outcome
from .jobs import Job
from .sources import Sources
from .trial import Trial

TOOLS: dict[str, Callable[[Job], list[Check]]] = {
    "probabilities": probabilities.model_checks,
    "score": score.checks,
    "laplace": probabilities.posterior_checks,
    "error-bars": probabilities.error_bar_checks,
    "influence": influence.checks,
    "layer-influence": influence.layer_checks,
    "audit": audit.checks,
    "duplicates": duplicates.checks,
    "familiarity": strangers.familiarity_checks,
    "uncertainty": strangers.uncertainty_checks,
}


class Key(NamedTuple):
    job: str
    seed: int
    tool: str
    check: str


def checks_of(job: Job, tools: Sequence[str]) -> Iterator[tuple[str, Check]]:
    for tool in tools:
        if not job.only or tool in job.only:
            yield from ((tool, check) for check in TOOLS[tool](job))


def _read(path: Path) -> dict[Key, Outcome]:
    """And removes a last line that an interrupted run left unfinished."""
    path.touch()
    whole_lines, newline, unfinished = path.read_bytes().rpartition(b"\n")
    outcomes = {}
    for record in map(json.loads, whole_lines.splitlines()):
        key = Key(*(record[name] for name in Key._fields))
        outcomes[key] = Outcome(math.nan if record["reason"] else record["value"], record["reason"])
    if unfinished:
        if not unfinished.startswith(b'{"job"'):
            raise ValueError(f"{path} is no file of results")
        path.write_bytes(whole_lines + newline)
    return outcomes


def _append(path: Path, key: Key, outcome: Outcome) -> None:
    value = None if outcome.reason else outcome.value  # JSON has no NaN
    with path.open("a") as file:
        print(json.dumps(key._asdict() | {"value": value, "reason": outcome.reason}), file=file)


def run(
    jobs: Sequence[Job],
    tools: Sequence[str],
    seeds: Sequence[int],
    sources: Sources,
    results: Path | None = None,
) -> dict[Key, Outcome]:
    outcomes = _read(results) if results else {}
    for job in jobs:
        # Where the command trains a model anyway, the other tools are tried on that one.
        runs_the_command = "score" in tools and any(checks_of(job, ["score"]))
        for seed in seeds:
            trial = Trial(job, seed, sources, score.model_of_command if runs_the_command else None)
            start = time.perf_counter()
            for tool, check in checks_of(job, tools):
                key = Key(job.name, seed, tool, check.name)
                if key in outcomes:
                    continue
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the jobs are flawed on purpose
                    outcomes[key] = check.outcome(trial)
                if results:
                    _append(results, key, outcomes[key])
            print(f"{job.name}, seed {seed}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return outcomes
