"""Where the time of a fine-tuning run goes, on its first run and on a later one."""

from __future__ import annotations

import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import gpunewton as gn
from gpunewton.backends.cuda import tuner
from gpunewton.backends.cuda.gpu import Gpu
from gpunewton.support import progress

from ..tables import heading, row
from .measuring import case_of, cold_and_warm, noise

_CLASSES = 6
_COMPILING = "compiling and loading kernels"


class _Phases:
    """Charges the main thread's time to the innermost phase. The host waits for the device at the
    end of each of the library's jobs, so the device's time is charged rightly too."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._names = ["all else"]
        self._since = time.perf_counter()

    def charge(self) -> None:
        now = time.perf_counter()
        self.seconds[self._names[-1]] += now - self._since
        self._since = now

    @contextmanager
    def within(self, name: str) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        self.charge()
        self._names.append(name)
        try:
            yield
        finally:
            self.charge()
            self._names.pop()

    def timed(self, name: str, function: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object, **options: object) -> object:
            with self.within(name):
                return function(*arguments, **options)

        return call


@contextmanager
def _watched(phases: _Phases) -> Iterator[None]:
    import cupy

    job = progress.job

    @contextmanager
    def timed_job(name: str, *more: object, **options: object) -> Iterator[None]:
        with phases.within(name), job(name, *more, **options):
            yield
            cupy.cuda.get_current_stream().synchronize()

    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(progress, "job", timed_job))
        for owner, function, name in (
            (Gpu, "compile", _COMPILING),
            (cupy.cuda.compiler, "_compile_module_with_cache", _COMPILING),
            (tuner.Tuner, "_hold", "tuning"),
        ):
            timed = phases.timed(name, getattr(owner, function))
            patches.enter_context(mock.patch.object(owner, function, timed))
        yield


def fine_tuning_twice(tiny: bool) -> None:
    """The weights are random, as the time does not depend on them and no download is possible."""
    case = case_of("resnet18", tiny)
    untrained = gn.Classifier(case.layers, gn.Newton(0), backend="numpy").fit(*noise(case, 2))
    with tempfile.TemporaryDirectory() as folder:
        untrained.save(path := Path(folder, "start.safetensors"))
        cold_and_warm(tiny, "phases.fine_tuning", str(path))


def fine_tuning(tiny: bool, state: str, start: str) -> None:
    case = case_of("resnet18", tiny)
    X, y = noise(case, 12 if tiny else 2000, _CLASSES)
    short = {"solver": gn.KFAC(1), "trainable": 2} if tiny else {}
    model = gn.Classifier(pretrained=start, backend="cuda", **short)
    phases = _Phases()
    with _watched(phases):
        model.fit(X, y)
    phases.charge()
    print(f"{case.name} on {len(X):,} images of noise, with {state} caches:\n")
    heading("phase", "seconds")
    for name, seconds in phases.seconds.items():
        row(name, seconds)
    row("in all", sum(phases.seconds.values()))
    print()
