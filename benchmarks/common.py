"""What the benchmarks share: problems, timing, and a description of the machine."""

from __future__ import annotations

import ctypes
import json
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import gpunewton as gn
from gpunewton import backends
from gpunewton.backends.device import BackendUnavailable, Device

Job = Callable[[], object]
Shape = tuple[int, int, int]
CASES: list[tuple[str, Shape]] = [
    ("cnn3", (28, 28, 1)),
    ("cnn3", (32, 32, 3)),
    ("cnn5", (32, 32, 3)),
]
RESNET: tuple[str, Shape] = ("resnet18", (224, 224, 3))


def case_name(network: str, shape: Shape) -> str:
    return f"{network}, {'x'.join(map(str, shape))}"


def working_backends() -> list[str]:
    names = []
    for name in backends.NAMES:
        try:
            names.append(backends.select(name, "float32").name)
        except BackendUnavailable:
            continue
    return names


def on_all_images() -> Any:
    """A context or a decorator, under which no image is set aside for calibration."""
    # By name, as this module is also run on older commits that have no calibration.
    return mock.patch("gpunewton.estimators.calibration.images_to_set_aside", lambda _: 0)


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


def random_problem(
    name: str, shape: Shape, images: int, backend: str
) -> tuple[gn.Objective, np.ndarray]:
    X = np.random.default_rng(0).standard_normal((images, *shape), np.float32)
    return gn.Objective(
        gn.Network.preset(name, shape), X, np.arange(images) % 10, "squared", 0.01, backend=backend
    ), X


def finished(backend: Device, job: Job) -> Job:
    """A GPU's work is timed only if the host waits for it."""
    if backend.name != "cuda":
        return job
    return lambda: (job(), backend.xp.cuda.get_current_stream().synchronize())


def our_jobs(f: gn.Objective, theta: np.ndarray) -> dict[str, Job]:
    theta, v = f.vector("theta", theta), f.vector("v", f.net.init(1))
    chosen = f.gauss_newton(theta)
    free = chosen if chosen.jacobian == "free" else f.gauss_newton(theta, jacobian="free")
    jobs = {
        "loss": lambda: f.value(theta),
        "gradient": lambda: f.value_and_gradient(theta),
        "product": lambda: chosen @ v,
        "free": lambda: free @ v,
        "jacobian": lambda: f.gauss_newton(theta, jacobian="stored"),
    }
    if f.net.size > 10**7:  # few would store the Jacobian of such a network
        del jobs["jacobian"]
    return {name: finished(f.backend, job) for name, job in jobs.items()}


def seconds(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def run_json(
    *command: object, launcher: tuple[object, ...] = (), env: dict[str, str] | None = None
) -> dict[str, float]:
    """The last line that a Python program prints."""
    output = subprocess.check_output(
        [*map(str, launcher), sys.executable, *map(str, command)], env=env
    )
    return json.loads(output.splitlines()[-1])
