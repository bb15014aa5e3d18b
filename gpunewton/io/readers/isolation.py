"""Runs a reader in a process of its own, as HDF5's and SciPy's C parsers can crash or spin for good
on a damaged file."""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from ...support import machine

T = TypeVar("T")

_SECONDS = 5.0  # of the processor's time, for a step that reads next to nothing
_BYTES_A_SECOND = 5e6  # far slower than any decompression
_START = "import sys, pickle; sys.path[:] = pickle.load(sys.stdin.buffer); import {0}; {0}.serve()"
_is_child = False


def allow_reading(size: int) -> None:
    """The process ends unless the next step, which reads so many bytes, takes a sane time."""
    if _is_child and hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, _SECONDS + size / _BYTES_A_SECOND)


def serve() -> None:
    global _is_child
    _is_child = True
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    reader, arguments, memory = pickle.load(sys.stdin.buffer)
    machine.host_memory = lambda: memory
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            outcome = reader(*arguments)
        except (ValueError, OSError, MemoryError) as error:
            outcome = error
    allow_reading(memory)
    pickle.dump((outcome, [str(w.message) for w in said if w.category is UserWarning]), results, 5)
    results.close()


def isolated(kind: str, reader: Callable[..., T], *arguments: Any) -> T:
    if getattr(sys, "frozen", False) or not sys.executable:
        return reader(*arguments)
    command = [sys.executable, "-c", _START.format(__name__)]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, **pipes
    ) as child:
        assert child.stdin and child.stdout
        try:
            pickle.dump(sys.path, child.stdin)
            pickle.dump((reader, arguments, machine.host_memory()), child.stdin, 5)
            child.stdin.close()
            outcome, said = pickle.load(child.stdout)
        except (EOFError, pickle.UnpicklingError, BrokenPipeError):
            raise ValueError(f"it is a corrupt {kind}: its parser crashed or did not end") from None
        finally:
            child.kill()
            with suppress(OSError):
                child.stdin.close()
    for message in said:
        warnings.warn(message, stacklevel=2)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
