"""Times jobs side by side, and describes the machine that did it."""

from __future__ import annotations

import ctypes
import platform
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from gpunewton import backends
from gpunewton.backends.device import Device

Job = Callable[[], object]
Key = TypeVar("Key")


def seconds(job: Job, clock: Callable[[], float] = time.perf_counter) -> float:
    start = clock()
    job()
    return clock() - start


def in_turns(
    jobs: Mapping[Key, Job], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> dict[Key, np.ndarray]:
    """Each job's seconds in each round. Taken in turns, all meet the same noise."""
    times = [[seconds(job, clock) for job in jobs.values()] for _ in range(rounds)]
    return dict(zip(jobs, np.transpose(times), strict=True))


def finished(device: Device, job: Job) -> Job:
    """A GPU's work is timed only if the host waits for it."""
    if device.name != "cuda":
        return job
    return lambda: (job(), device.xp.cuda.get_current_stream().synchronize())


def keep_freed_memory() -> None:
    """Otherwise glibc may hand PyTorch's tensors back at every step, and page faults slow it."""
    if platform.libc_ver()[0] == "glibc":
        libc, trim_threshold, mmap_max = ctypes.CDLL(None), -1, -4  # from malloc.h
        libc.mallopt(trim_threshold, 2**31 - 1)
        libc.mallopt(mmap_max, 0)


def hardware(backend: str) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor()
    return f"{processor}; {backends.select(backend, 'float32').describe()}"
