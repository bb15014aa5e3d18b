"""Threads that survive a fork, Ctrl-C and the end of the main thread.

`concurrent.futures` refuses work once the main thread has returned, and Python 3.11's
`cached_property` holds a lock that a forked child may never get. So neither is used.
"""

from __future__ import annotations

import contextvars
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Generic, TypeVar

T = TypeVar("T")
Item = TypeVar("Item")


class lazy(Generic[T]):
    """A property that is computed once. Two threads may both compute it."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, owner: Any, _kind: type | None = None) -> T:
        value = vars(owner)[self._compute.__name__] = self._compute(owner)
        return value


def each(job: Callable[[Item], T], items: Sequence[Item], threads: int) -> list[T]:
    """`job` of each item, in order, on this thread and others. The earliest error is raised."""
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    turns = itertools.count()

    def work() -> None:
        while not errors and (turn := next(turns)) < len(items):
            try:
                results[turn] = job(items[turn])
            except BaseException as error:
                errors[turn if isinstance(error, Exception) else -1] = error

    helpers = []
    with suppress(RuntimeError):  # where a thread is refused, the others take its share
        for _ in range(min(threads, len(items)) - 1):
            helper = threading.Thread(
                target=contextvars.copy_context().run, args=[work], daemon=True
            )
            helper.start()
            helpers.append(helper)
    work()
    if -1 not in errors:  # Ctrl-C waits for no one
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[min(errors)]
    return results


def interruptibly(job: Callable[[], None], abandon: Callable[[], None]) -> None:
    """Runs a long call into C beside the main thread, which so stays open to signals.

    After a signal it calls `abandon`, and leaves the call to end by itself.
    """
    if threading.current_thread() is not threading.main_thread():
        return job()
    done = threading.Event()

    def run() -> None:
        try:
            job()
        finally:
            done.set()

    try:
        threading.Thread(target=run, daemon=True).start()
        while not done.wait(0.25):  # a signal may go to another thread, and not wake this one
            pass
    except RuntimeError:
        job()
    except BaseException:
        abandon()
        raise


def _set_threads(blas: Any, count: int) -> None:
    """Newer threadpoolctl ignores all threads but the first that asked, until that is cleared."""
    clear = getattr(blas, "clear_controlling_thread", lambda force: None)
    clear(force=True)
    blas.set_num_threads(count)
    clear(force=True)


class _BlasLimit:
    """The first thread to ask sets the limit, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), list[int]()
        self._libraries: dict[bool, list[Any]] = {}
        self._earlier: dict[str, tuple[Any, int]] = {}  # a library and its threads, by its path
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._lock.acquire,
                after_in_parent=self._lock.release,
                after_in_child=self._forget_other_threads,
            )

    def _forget_other_threads(self) -> None:
        self._holders = [own for own in self._holders if own == threading.get_ident()]
        self._lift_if_unused()
        self._lock.release()

    def _lift_if_unused(self) -> None:
        while self._earlier and not self._holders:
            _set_threads(*self._earlier.popitem()[1])

    def _loaded(self) -> list[Any]:
        """The search is slow, so it is made again only once SciPy has brought its own BLAS."""
        with_scipy = "scipy.linalg.cython_lapack" in sys.modules
        if with_scipy not in self._libraries:
            from threadpoolctl import ThreadpoolController

            found = ThreadpoolController().select(user_api="blas")
            self._libraries[with_scipy] = found.lib_controllers
        return self._libraries[with_scipy]

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            for blas in self._loaded():
                if blas.filepath not in self._earlier:
                    self._earlier[blas.filepath] = blas, blas.num_threads
                    _set_threads(blas, 1)
            self._holders.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._holders.remove(threading.get_ident())
                self._lift_if_unused()


# BLAS's own threads change its rounding, spin on cores that the kernels need, and hang a fork.
one_blas_thread = _BlasLimit().held
