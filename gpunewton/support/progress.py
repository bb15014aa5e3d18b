"""How far a long job has come. Each pass counts its images, and the job knows their total."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol


class Listener(Protocol):
    def begin(self, job: str, unit: str, faster_solver: str | None) -> None: ...
    def reach(self, done: float, total: float | None) -> None: ...
    def report(self, standing: str) -> None: ...
    def end(self) -> None: ...
    def say(self, text: str, detail: bool) -> None: ...


@dataclass
class _Count:
    listener: Listener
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


def shown_to(listener: Listener | None) -> AbstractContextManager[None]:
    """A listener that is there already stays."""
    return _within(_count.get() or (_Count(listener) if listener else None))


@contextmanager
def _own_job(
    listener: Listener, name: str, total: float | None, unit: str, faster_solver: str | None
) -> Iterator[None]:
    listener.begin(name, unit, faster_solver)
    try:
        with _within(_Count(listener, unit)):
            expect(total)
            yield
    finally:
        listener.end()


@contextmanager
def _lent_bar(total: float | None) -> Iterator[None]:
    expect(total)
    yield
    expect(None)


def job(
    name: str,
    faster_solver: str | None = None,
    *,
    total: float | None = None,
    unit: str = "images",
) -> AbstractContextManager[None]:
    """Work with a bar of its own. The solver is named if it takes long.

    Inside a job that has a total, it adds to that one's count if their units are the same. Inside
    one that has none, it borrows the bar.
    """
    count = _count.get()
    if count is None:
        return nullcontext()
    if count.unit is None:
        return _own_job(count.listener, name, total, unit, faster_solver)
    if count.unit != unit:
        return uncounted()
    return _lent_bar(total) if count.total is None else nullcontext()


def expect(total: float | None, done: float = 0) -> None:
    """For work that finds its total as it goes, or resumes. It is ignored within `counted_as`."""
    if (count := _running()) and count.ceiling == math.inf:
        count.done = done
        count.total = total
        count.listener.reach(done, total)


def advance(units: float) -> None:
    if count := _running():
        count.done = min(count.done + units, count.ceiling)
        count.listener.reach(count.done, count.total)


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


def part(start: float, end: float) -> AbstractContextManager[None]:
    return uncounted() if start == end else nullcontext()


def is_shown() -> bool:
    return _count.get() is not None


def report(standing: str) -> None:
    """What the job has achieved so far."""
    if count := _running():
        count.listener.report(standing)


def say(text: str, detail: bool = False) -> None:
    if count := _count.get():
        count.listener.say(text, detail)
