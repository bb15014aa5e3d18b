"""How long a first run on a GPU waits for NVRTC.

The job runs on the emulator, with the tuner on and no arithmetic. That shows which modules it asks
for at once, and in how many rounds. Each is then compiled by the real NVRTC for an H100. NVRTC
parses one source at a time, and does the rest side by side. The wait allows for that.
"""

from __future__ import annotations

import argparse
import heapq
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import numpy as np

import gpunewton as gn
from gpunewton.backends.cuda import kernels, tuner
from gpunewton.backends.cuda.gpu import Gpu

from .. import emulated

_ARCHITECTURE = 90
Source = tuple[str, tuple[str, ...]]  # and its options


class Cost(NamedTuple):
    seconds: float
    parsing_seconds: float
    kernels: str


def _fine_tuning() -> None:
    X = np.random.default_rng(0).integers(0, 256, (100, 224, 224, 3), np.uint8)
    model = gn.Classifier(pretrained="resnet18", solver=gn.KFAC(1), backend="cuda")
    model.fit(X, np.arange(len(X)) % 6)


def _newton() -> None:
    X = np.random.default_rng(0).integers(0, 256, (100, 28, 28, 1), np.uint8)
    model = gn.Classifier("cnn3", gn.Newton(1, cg_max_iter=2), backend="cuda")
    model.fit(X, np.arange(len(X)) % 10)


JOBS = {"fine-tuning": _fine_tuning, "newton": _newton}


def _rounds_of(job: Callable[[], None]) -> list[list[Source]]:
    """What is compiled outside `Gpu.compile` makes a round of its own."""
    machine = emulated.machine()
    import cupy

    rounds: list[list[Source]] = []
    batch: list[Source] | None = None
    build, compile_all = cupy.cuda.compiler._compile_using_nvrtc_no_warning, Gpu.compile

    def noted(source: str, options: tuple[str, ...], *rest: Any) -> Any:
        if batch is None:
            rounds.append([(source, options)])
        else:
            batch.append((source, options))
        return build(source, options, *rest)

    def noted_together(gpu: Gpu, modules: list[kernels.Module], _threads: int) -> object:
        nonlocal batch
        rounds.append(batch := [])
        errors = compile_all(gpu, modules, 1)  # which keeps their order
        batch = None
        return errors

    cupy.cuda.compiler._compile_using_nvrtc_no_warning = noted
    Gpu.compile = noted_together
    machine.architecture = _ARCHITECTURE
    emulated.without_arithmetic()
    clock = count(1)
    tuner.Trial.seconds = lambda *_: next(clock)  # so that the first candidate wins
    with tempfile.TemporaryDirectory() as cache, warnings.catch_warnings(action="ignore"):
        os.environ |= {"GPUNEWTON_TUNE": "on", "GPUNEWTON_CACHE": cache}
        job()
    return [each for each in rounds if each]


def _cost(source: str, options: tuple[str, ...]) -> Cost:
    from cupy.cuda import nvrtc

    start = time.thread_time()
    log = emulated.machine().compile_for_a_card(source, options, _ARCHITECTURE).log
    compiled = time.thread_time()
    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    as_cupy_does = "--device-as-default-execution-space"
    nvrtc.compileProgram(program, (*options, as_cupy_does, "--fdevice-syntax-only"))
    nvrtc.destroyProgram(program)
    names = " ".join(each.partition("'")[0] for each in log.split("function '")[1:])
    return Cost(compiled - start, time.thread_time() - compiled, names)


def _wait(costs: list[Cost], cores: int) -> float:
    """Each core takes the next module, and queues for the parser."""
    free_at = [0.0] * cores
    parser_free_at = 0.0
    for cost in costs:
        start = max(heapq.heappop(free_at), parser_free_at)
        parser_free_at = start + cost.parsing_seconds
        heapq.heappush(free_at, start + cost.seconds)
    return max(free_at)


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", choices=JOBS, default="fine-tuning")
    parser.add_argument("--cores", type=int, default=16)
    parser.add_argument("--modules", action="store_true", help="a line for each")
    args = parser.parse_args()
    total = waited = 0.0
    for number, sources in enumerate(_rounds_of(JOBS[args.job]), 1):
        costs = [_cost(*each) for each in sources]
        seconds = sum(each.seconds for each in costs)
        wait = _wait(costs, args.cores)
        longest = max(costs)
        print(
            f"round {number}: {len(costs)} modules, {seconds:.2f} core-seconds, a wait of "
            f"{wait:.2f} s; the longest takes {longest.seconds:.2f} s ({longest.kernels})"
        )
        for cost in costs if args.modules else ():
            print(f"  {cost.seconds:5.2f} s  {cost.kernels}")
        total += seconds
        waited += wait
    print(f"{total:.1f} core-seconds in all, and a wait of {waited:.1f} s on {args.cores} cores")
