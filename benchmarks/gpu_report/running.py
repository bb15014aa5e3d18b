"""Runs a part's steps, each in a process of its own, so that a failure or a hang ends it alone."""

from __future__ import annotations

import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..emulated import RUNNER
from ..processes import ROOT

PART_SECONDS = 570  # which leaves time to start and to write within ten minutes
_GRACE_SECONDS = 15  # after Ctrl-C, in which pytest says what it has found
_LINES_OF_A_FAILURE = 25
_MOST_LINES = 400  # of a step's output. The log has all.


class Step(NamedTuple):
    title: str
    command: Sequence[str]
    share: float = 1.0  # of the part's time. What earlier steps leave is added.
    environment: Mapping[str, str] = {}
    is_markdown: bool = False
    left_out_because: str | None = None


class Part(NamedTuple):
    title: str
    steps: Sequence[Step]
    environment: Mapping[str, str]
    side_by_side: int = 1


class _Outcome(NamedTuple):
    output: str = ""
    errors: str = ""
    seconds: float = 0.0
    failure: str | None = None


def python_command(is_emulated: bool, module: str, *arguments: str) -> list[str]:
    emulator = RUNNER if is_emulated else ()
    return [sys.executable, *emulator, "-m", module, *arguments]


def step_command(tiny: bool, function: str, *arguments: str) -> list[str]:
    """For a function of this package; see step.py."""
    options = ["--tiny"] if tiny else []
    return python_command(tiny, "benchmarks.gpu_report.step", *options, function, *arguments)


def _signal(child: subprocess.Popen[bytes], number: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(child.pid, number)


def _await(child: subprocess.Popen[bytes], seconds: float) -> str | None:
    """How it failed, if it did."""
    grace = min(_GRACE_SECONDS, seconds / 8)
    try:
        status = child.wait(seconds - grace)
        return f"ended with status {status}" if status else None
    except subprocess.TimeoutExpired:
        _signal(child, signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            child.wait(grace)
        return f"was stopped after {seconds - grace:.0f} s"
    finally:
        _signal(child, signal.SIGKILL)  # and any of its own children that are left


class _Runner:
    def __init__(self, part: Part, seconds: float) -> None:
        self._part = part
        self._seconds = seconds
        self._deadline = time.monotonic() + seconds
        self.children: list[subprocess.Popen[bytes]] = []

    def _seconds_for(self, place: int) -> float:
        steps = self._part.steps
        left = self._deadline - time.monotonic()
        if self._part.side_by_side > 1:
            return left
        shares = [0 if each.left_out_because else each.share for each in steps]
        return left - self._seconds * sum(shares[place + 1 :]) / sum(shares)

    def run(self, place: int) -> _Outcome:
        step = self._part.steps[place]
        if step.left_out_because:
            return _Outcome()
        if (seconds := self._seconds_for(place)) <= 0:
            return _Outcome(failure="had no time left")
        start = time.monotonic()
        environment = {**os.environ, **self._part.environment, **step.environment}
        with tempfile.TemporaryDirectory() as folder:
            paths = Path(folder, "output"), Path(folder, "errors")
            with paths[0].open("wb") as output, paths[1].open("wb") as errors:
                streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": errors}
                try:
                    child = subprocess.Popen(
                        step.command, cwd=ROOT, env=environment, start_new_session=True, **streams
                    )
                except OSError as error:
                    return _Outcome(failure=f"did not start ({error})")
                self.children.append(child)
                failure = _await(child, seconds)
            texts = (path.read_text(errors="replace").strip() for path in paths)
            return _Outcome(*texts, time.monotonic() - start, failure)

    def stop(self) -> None:
        self._deadline = 0
        for child in self.children:
            if child.poll() is None:
                _signal(child, signal.SIGKILL)


def _fenced(text: str, most_lines: int) -> str:
    return "```\n" + "\n".join(text.splitlines()[-most_lines:]) + "\n```"


def _section(step: Step, outcome: _Outcome) -> str:
    if step.left_out_because:
        return f"## {step.title}\n\nThis step was left out, as {step.left_out_because}.\n"
    pieces = [f"## {step.title} ({outcome.seconds:.0f} s)"]
    if outcome.output:
        pieces.append(outcome.output if step.is_markdown else _fenced(outcome.output, _MOST_LINES))
    if outcome.failure:
        pieces.append(f"**This step {outcome.failure}.**")
    if outcome.errors and (outcome.failure or "warning" in outcome.errors.lower()):
        pieces.append(_fenced(outcome.errors, _LINES_OF_A_FAILURE))
    return "\n\n".join(pieces) + "\n"


def run_part(part: Part, stem: Path, seconds: float) -> list[str]:
    """Writes STEM.md and STEM.log anew as each step ends. Returns the titles of failed steps."""
    runner = _Runner(part, seconds)
    outcomes: dict[int, _Outcome] = {}

    def write() -> str:
        done = [(part.steps[place], outcomes[place]) for place in sorted(outcomes)]
        report = "\n".join([f"# {part.title}\n", *(_section(*each) for each in done)])
        logs = (f"$ {shlex.join(step.command)}\n{own.output}\n{own.errors}\n" for step, own in done)
        stem.with_suffix(".md").write_text(report, "utf-8")
        stem.with_suffix(".log").write_text("\n".join(logs), "utf-8")
        return report

    with ThreadPoolExecutor(part.side_by_side) as pool:
        places = {pool.submit(runner.run, place): place for place in range(len(part.steps))}
        try:
            for future in as_completed(places):
                outcomes[places[future]] = future.result()
                print(f"done: {part.steps[places[future]].title}", file=sys.stderr, flush=True)
                write()
        finally:
            runner.stop()
    print(write())
    return [part.steps[place].title for place in sorted(outcomes) if outcomes[place].failure]
