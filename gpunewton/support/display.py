"""Shows progress on standard error: a bar on a terminal, and elsewhere a few lines."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING

from .text import printable_lines

if TYPE_CHECKING:
    from tqdm import tqdm

FIRST_SECONDS = 2.0  # of silence, before a line
LONG_SECONDS = 120.0  # of a run that is worth a word of advice
_LATER_SECONDS = 15.0
_PATIENCE_SECONDS = 4.0  # that a line waits for an estimate
_LINES = 10  # of a job's own reports
_REDRAW_SECONDS = 0.1
_BAR = "{percentage:3.0f}%|{bar:12}| {desc} [{elapsed}<{remaining}]"
_COUNTER = "{n:,.0f} {unit} | {desc} [{elapsed}]"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Display:
    """`details` adds the solver's inner figures. Advice is in a command's terms or in Python's."""

    def __init__(self, details: bool = False, is_command: bool = False) -> None:
        self._details = details
        self._is_command = is_command
        self._bar: tqdm | None = None

    def begin(self, job: str, unit: str, faster_solver: str | None) -> None:
        self._job = job
        self._unit = unit
        self._faster_solver = faster_solver
        self._done = 0.0
        self._total: float | None = None
        self._origin: tuple[float, float] | None = None  # the time and count of the first advance
        self._seconds_left: float | None = None
        self._standing = ""
        self._reported = -1  # the last of the job's tenths in which a report was shown
        self._began = time.monotonic()
        self._due = self._began + FIRST_SECONDS
        if sys.stderr.isatty():
            from tqdm import tqdm

            # With no smoothing, as a solver's phases pass images at very different rates.
            settings = {"leave": False, "dynamic_ncols": True, "smoothing": 0}
            self._bar = tqdm(desc=job, unit=unit, file=sys.stderr, bar_format=_COUNTER, **settings)
            self._due = self._began

    @property
    def _share(self) -> float:
        return self._done / self._total if self._total else 0.0

    def _draw(self, bar: tqdm, now: float) -> None:
        self._due = now + _REDRAW_SECONDS
        bar.n = self._done
        bar.total = self._total
        bar.initial = self._origin[1] if self._origin else self._done
        bar.bar_format = _BAR if self._total else _COUNTER
        bar.set_description_str(self._standing or self._job)

    def _show(self, now: float) -> None:
        if self._bar is not None:
            self._draw(self._bar, now)
            return
        self._due = now + max(_LATER_SECONDS, (now - self._began) / 4)
        place = f"{self._share:.0%}" if self._total else f"{self._done:,.0f} {self._unit}"
        left = f"about {duration(self._seconds_left)} left" if self._seconds_left else ""
        parts = filter(None, [f"{self._job}: {place}", self._standing, left])
        print(", ".join(parts), file=sys.stderr, flush=True)

    def _advise(self, seconds_left: float) -> None:
        name = self._faster_solver
        self._faster_solver = None
        option = f"--solver {name}" if self._is_command else f'solver="{name}"'
        self.say(
            f"this run will take about {duration(seconds_left)}; {option} is usually as accurate "
            "in a small part of that time",
            detail=False,
        )

    def _measure(self, done: float, total: float | None, now: float) -> None:
        """From the first advance on, as the work before that may compile kernels."""
        if total is None or self._total is None:
            self._origin = None
            self._seconds_left = None
        elif done > self._done and self._origin is None:
            self._origin = now, done
            if self._bar is not None:
                self._bar.unpause()
        elif done > self._done and self._origin and now - self._origin[0] > FIRST_SECONDS / 2:
            since, first = self._origin
            self._seconds_left = (now - since) * (total - done) / (done - first)

    def reach(self, done: float, total: float | None) -> None:
        now = time.monotonic()
        done = done if total is None else min(done, total)
        self._measure(done, total, now)
        self._done = done
        self._total = total
        left = self._seconds_left
        if left and left > LONG_SECONDS and self._faster_solver:
            self._advise(left)
        awaits_estimate = self._bar is None and left is None and self._share < 1
        if now >= self._due + (_PATIENCE_SECONDS if awaits_estimate else 0):
            self._show(now)

    def report(self, standing: str) -> None:
        self._standing = standing
        tenth = int(_LINES * self._share + 1e-6)
        if self._bar is not None or tenth > self._reported:
            self._reported = tenth
            self._show(time.monotonic())

    def end(self) -> None:
        if self._bar is None:
            return
        self._bar.close()
        self._bar = None
        if self._standing:
            self.say(self._standing, detail=False)

    def say(self, text: str, detail: bool) -> None:
        if detail and not self._details:
            return
        text = printable_lines(text)
        if self._bar is None:
            print(text, file=sys.stderr, flush=True)
        else:
            self._bar.write(text, file=sys.stderr)
