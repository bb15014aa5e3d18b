"""How far a long job has come. Each pass counts its images, and the job knows their total."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from .display import Display


@dataclass
class _Count:
    display: Display
    unit: str | None = None  # none outside a job
    done: float = 0
    total: float | None = None
    ceiling: float = math.inf  # of `done`, until the innermost `counted_as` ends


_count: ContextVar[_Count | None] = ContextVar("progress", default=None)


def _running() -> _Count | None:
    count = _count.get()
    return count if count and count.unit else None


@contextmanager
def _within(count: _Count | None) -> Iterator[None]:
    token = _count.set(count)
    try:
        yield
    finally:
        _count.reset(token)


def shown_to(display: Display | None) -> AbstractContextManager[None]:
    """A display that is there already stays."""
    return _within(_count.get() or (_Count(display) if display else None))


@contextmanager
def job(
    name: str, faster_solver: str | None = None, *, total: float | None = None, unit: str = "images"
) -> Iterator[None]:
    """Work with a bar of its own. The solver is named if it takes long.

    Inside a job that has a total, it adds to that one's count if their units are the same. Inside
    one that has none, it borrows the bar.
    """
    count = _count.get()
    with ExitStack() as stack:
        if count and count.unit is None:
            count.display.begin(name, unit, faster_solver)
            stack.callback(count.display.end)
            stack.enter_context(_within(_Count(count.display, unit)))
            expect(total)
        elif count and count.unit != unit:
            stack.enter_context(uncounted())
        elif count and count.total is None:
            stack.callback(expect, None)
            expect(total)
        yield


def expect(total: float | None, done: float = 0) -> None:
    """For work that finds its total as it goes, or resumes. It is ignored within `counted_as`."""
    if (count := _running()) and count.ceiling == math.inf:
        count.done = done
        count.total = total
        count.display.reach(done, total)


def advance(units: float) -> None:
    if count := _running():
        count.done = min(count.done + units, count.ceiling)
        count.display.reach(count.done, count.total)


def through(spans: Iterable[slice]) -> Iterator[slice]:
    """Counts each span's images once the loop has dealt with them."""
    for span in spans:
        yield span
        advance(span.stop - span.start)


@contextmanager
def counted_as(units: float) -> Iterator[None]:
    """The work inside adds just so many to the count, whether more of them pass or fewer."""
    if (count := _running()) is None:
        yield
        return
    outer = count.ceiling
    count.ceiling = min(outer, count.done + units)
    try:
        yield
        advance(units)
    finally:
        count.ceiling = outer


def uncounted() -> AbstractContextManager[None]:
    """For work beside the job's own. It still keeps the bar's clock going."""
    return counted_as(0)


def is_shown() -> bool:
    return _count.get() is not None


def report(standing: str) -> None:
    """What the job has achieved so far."""
    if count := _running():
        count.display.report(standing)


def say(text: str, detail: bool = False) -> None:
    if count := _count.get():
        count.display.say(text, detail)
