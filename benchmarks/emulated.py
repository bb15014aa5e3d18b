"""Reaches the emulated GPU, which starts a benchmark as it starts any other program."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

import gpunewton as gn

from .processes import ROOT

RUNNER = ("-m", "tests.gpu.run")
ONE_LARGE_CARD = (*RUNNER, "--devices", "1", "--memory", str(40 * 2**30))


class Compiled(Protocol):
    cubin: bytes
    log: str


class Launch(Protocol):
    """Of a kernel, before it runs."""

    kernel: Any  # each of its `parameters` says whether it is a `pointer`, and is `written`
    shape: list[int]  # of the grid, and then of a block
    values: list[ctypes.Array[ctypes.c_char]]

    def run(self, order: int) -> None: ...


class Cost(Protocol):
    """Of a copy, or of a library's call."""

    traffic: int
    operations: float
    dtype: object
    pivots: int


class Machine(Protocol):
    """What the benchmarks use of the emulator's machine."""

    architecture: int
    multiprocessors: int
    is_dry: bool  # whether kernels are left out
    counts: Counter[str]
    kernels: Counter[str]  # launches by name
    faults: list[str]
    observer: Callable[[str, Launch | Cost], None] | None
    calling: threading.local  # the `kernel` and the `arguments` of the RawKernel being launched

    def finish_all(self) -> None: ...

    def compile_for_a_card(
        self, source: str, options: tuple[str, ...], architecture: int
    ) -> Compiled: ...


def machine() -> Machine:
    """If this process has none, its command starts anew on the emulator."""
    if found := getattr(sys.modules.get("cupy"), "emulated_machine", None):
        return found
    command = sys.orig_argv[sys.orig_argv.index("-m") :]
    path = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
    sys.stdout.flush()
    arguments = [sys.executable, *ONE_LARGE_CARD, *command]
    os.execve(sys.executable, arguments, os.environ | {"PYTHONPATH": path})


def without_arithmetic() -> None:
    """From here on kernels are launched but not run, so that full sizes take no time. Solvers are
    given values to get on with."""
    emulator = machine()
    device = gn.backends.select("cuda", "float32")  # whose first check must see right results
    emulator.is_dry = True
    algebra = type(device.algebra)
    algebra.read = lambda _, tallies: [1.0] * len(tallies)
    algebra.is_finite = lambda *_: True
    algebra.largest_gap = lambda *_: (0.0, 1.0)
