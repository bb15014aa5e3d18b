"""Records the library's real launches on the emulator, at full size, and replays each.

No arithmetic is done there, which would take hours. Branches and addresses depend on the data only
through the pooling choices, which `numpy` supplies, and through what kernels derive from those.
"""

from __future__ import annotations

import ctypes
import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import gpunewton as gn
from gpunewton.support import profiling

from .. import emulated
from ..problems import random_images
from . import replay
from .cache import kept
from .cards import GAP_SECONDS, PIVOT_SECONDS, Card
from .replay import sass

_REAL_VALUES = 100_000  # of the images whose choices are real; the others repeat theirs


class Launch(NamedTuple):
    layer: str
    kernel: str
    stream: int
    traffic: int  # each operand once
    busy: float  # seconds for which it fills the device
    latency: float  # and further ones, in which other streams could work
    replayed: Counter[str] | None = None  # of our own kernels, on one multiprocessor


@cache
def _compiled(source: str, options: tuple[str, ...], architecture: int) -> emulated.Compiled:
    return emulated.machine().compile_for_a_card(source, options, architecture)


def is_our_launch(work: emulated.Launch | emulated.Cost) -> bool:
    """And not a library's call, or a kernel of CuPy's."""
    arguments = getattr(emulated.machine().calling, "arguments", None)
    return hasattr(work, "kernel") and arguments is not None


def current_call(launch: emulated.Launch, card: Card) -> replay.Call:
    """Of the RawKernel that is being launched."""
    raw = emulated.machine().calling.kernel
    built = _compiled(raw.code, tuple(raw.options), card.architecture)
    spans = [(array.data.ptr, array.data.ptr + array.nbytes) for array in _arrays()]
    values = [value.raw for value in launch.values]
    kernel = sass.kernel_in(built.cubin, built.log, raw.name)
    return replay.Call(kernel, launch.shape[:3], launch.shape[3:], values, spans)


def _arrays() -> list[Any]:
    arguments = emulated.machine().calling.arguments
    return [each for each in arguments if hasattr(each, "__cuda_array_interface__")]


def _real_choices(net: gn.Network) -> dict[str, np.ndarray]:
    count = max(1, min(32, _REAL_VALUES // int(np.prod(net.input_shape))))
    X = random_images(net.input_shape, count)
    f = gn.Objective(net, X, np.zeros(count, int), backend="numpy")
    inputs = f.source.everything.own.load(slice(None))
    weights = f.function.passes.weights(f.vector("theta", net.init(0)))
    _, tape = f.function.passes.record(weights, inputs, keep_choices=True)
    pairs = zip(f.function.passes.operations, tape, strict=True)
    return {own.node.name: trace.choice.ravel() for own, trace in pairs if trace.choice is not None}


class Recorder(profiling.Profile):
    """As a profile, it learns each launch's layer."""

    def __init__(self, machine: emulated.Machine, card: Card, net: gn.Network) -> None:
        super().__init__()
        self.machine = machine
        self.card = card
        self.launches: list[Launch] = []
        self._choices = _real_choices(net)
        self._layer = ""
        self._replays = True

    @contextmanager
    def timing(self, device: Any, layer: str, *_: Any) -> Iterator[None]:
        self._layer = layer
        yield
        self._layer = ""

    def _replayed(self, launch: emulated.Launch) -> Counter[str]:
        def make(path: Any) -> None:
            call = current_call(launch, self.card)
            counts = replay.busiest_multiprocessor(call, self.card)
            counts["registers"] = call.kernel.registers
            counts["spilled_bytes"] = call.kernel.spilled_bytes
            counts["resident_blocks"] = call.resident(self.card)
            path.write_bytes(pickle.dumps(counts))

        raw = self.machine.calling.kernel
        given = [getattr(each, "nbytes", None) for each in self.machine.calling.arguments]
        pairs = zip(launch.values, launch.kernel.parameters, strict=True)
        scalars = [value.raw for value, parameter in pairs if not parameter.pointer]
        choices = self._choices.get(self._layer, np.zeros(0))[:256].tobytes()
        recipe = raw.code, raw.name, launch.shape, given, scalars, choices, self.card
        return pickle.loads(kept((recipe, replay.sources()), make).read_bytes())

    def _write_what_steers(self, launch: emulated.Launch) -> None:
        pairs = zip(self.machine.calling.arguments, launch.kernel.parameters, strict=True)
        written = [each for each, own in pairs if own.pointer and own.written and each is not None]
        if all(each.dtype.kind == "i" for each in written):
            launch.run(order=0)
            return
        for array in written:
            if array.dtype == np.int16:
                # A pool by itself has none from `numpy`, and its kernels do not branch on them.
                own = self._choices.get(self._layer, np.zeros(1, np.int16))
                choices = np.resize(own, array.size)
                ctypes.memmove(array.data.ptr, choices.ctypes.data, array.nbytes)

    def _of_library(self, cost: emulated.Cost) -> tuple[float, float]:
        rate = self.card.dgemm if cost.dtype == np.float64 else self.card.sgemm
        busy = max(self.card.memory_seconds(cost.traffic), cost.operations / rate)
        return busy, GAP_SECONDS + cost.pivots * PIVOT_SECONDS

    def _observe(self, name: str, work: emulated.Cost | emulated.Launch) -> None:
        import cupy

        head = self._layer, name, cupy.cuda.get_current_stream().ptr
        if not hasattr(work, "kernel"):
            self.launches.append(Launch(*head, work.traffic, *self._of_library(work)))
            return
        if not is_our_launch(work):
            self.launches.append(Launch(*head, 0, 0.0, GAP_SECONDS))
            return
        self.machine.finish_all()
        self._write_what_steers(work)
        if not self._replays:
            return
        counts = self._replayed(work)
        traffic = sum(array.nbytes for array in _arrays())
        busy = replay.seconds(counts, traffic, self.card)
        self.launches.append(Launch(*head, traffic, busy, GAP_SECONDS, counts))

    def of(self, job: Callable[[], object], replays: bool = True) -> list[Launch]:
        self._replays = replays
        start = len(self.launches)
        self.machine.observer = self._observe
        try:
            with profiling.reporting_to(self):
                job()
        finally:
            self.machine.observer = None
        return self.launches[start:]
