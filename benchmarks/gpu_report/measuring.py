"""What the steps share: clocks, tables, and the jobs that more than one of them runs."""

from __future__ import annotations

import os
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpunewton as gn
from gpunewton.backends.device import Device
from gpunewton.cli.demo import DATA
from gpunewton.nn.lowering import Layer

from ..problems import Shape
from ..timing import Job
from .running import step_command


class Case(NamedTuple):
    name: str
    layers: str | list[Layer]
    shape: Shape
    batch_size: int = 0  # of training


_CASES = {
    "cnn3": Case("cnn3", "cnn3", (28, 28, 1)),
    "cnn5": Case("cnn5", "cnn5", (32, 32, 3)),
    "resnet9": Case("resnet9", "resnet9", (32, 32, 3), 256),
    "resnet18": Case("resnet18", "resnet18", (224, 224, 3), 32),
    "airnet": Case("airnet", "airnet", (32, 32, 3), 256),
    "airnet-narrow": Case("airnet-narrow", "airnet-narrow", (32, 32, 3), 256),
}
_TINY_NARROW = Case(
    "two small layers", [gn.Conv(8, 5, pool=2), gn.Conv(16, 3, pool=2)], (28, 28, 1)
)
_TINY_WIDE = Case("two wide layers", [gn.Conv(8, 3), gn.Conv(64, 3), gn.Conv(64, 3)], (4, 4, 3), 4)
_GELU = gn.Activation("gelu")
_TINY_BLOCK = gn.Conv(64, 3, pool=2, relu=False), gn.BatchNorm(), _GELU
_TINY_AIRNET = Case("one block", [gn.Whiten(), _GELU, *_TINY_BLOCK, gn.MaxPool(2)], (5, 5, 3), 16)


def case_of(name: str, tiny: bool) -> Case:
    if tiny and name.startswith("airnet"):
        return _TINY_AIRNET
    if tiny:
        return _TINY_WIDE if name.startswith("resnet") else _TINY_NARROW
    return _CASES[name]


def network_of(case: Case) -> gn.Network:
    if isinstance(case.layers, str):
        return gn.Network.preset(case.layers, case.shape)
    return gn.Network(case.shape, [*case.layers, gn.Dense(10)])


def noise(case: Case, images: int, classes: int = 10) -> tuple[np.ndarray, np.ndarray]:
    X = np.random.default_rng(0).integers(0, 256, (images, *case.shape), np.uint8)
    return X, np.arange(images) % classes


def demo_images(split: str, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    X, y = gn.read_dataset(DATA, split)
    return X[:count], y[:count]


def gpu() -> Device:
    return gn.backends.select("cuda", "float32")


def by_events(job: Job, tiny: bool) -> float:
    """The median seconds of a job that does not wait, queued several times between two events."""
    device = gpu()
    rounds, repeats = (1, 1) if tiny else (5, 10)
    seconds = []
    for _ in range(rounds):
        job()  # so that the GPU is busy when the first event comes
        start = device.mark()
        for _ in range(repeats):
            job()
        seconds.append(device.seconds_between(start, device.mark()) / repeats)
    return statistics.median(seconds)


def graphs_since(earlier: dict[str, int]) -> dict[str, int]:
    return {what: count - earlier[what] for what, count in gpu().graph_counts().items()}


def cold_and_warm(tiny: bool, function: str, *arguments: str) -> None:
    """Runs a step twice, in new processes that share caches which are empty at first."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: str(Path(folder, name)) for name in ("CUPY_CACHE_DIR", "GPUNEWTON_CACHE")}
        caches["CUDA_CACHE_DISABLE"] = "1"  # the driver's, which NVRTC uses too
        for state in ("cold", "warm"):
            command = step_command(tiny, function, state, *arguments)
            subprocess.run(command, env=os.environ | caches, check=True)
