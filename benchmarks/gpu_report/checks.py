"""The steps that ask whether the results are right."""

from __future__ import annotations

import importlib.metadata
import os
import platform
import re
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np

import gpunewton as gn
from gpunewton.backends.cuda import tuner
from gpunewton.backends.cuda.gpu import Gpu
from gpunewton.backends.fused_operation import FusedOperation
from gpunewton.backends.im2col import Im2col
from gpunewton.cli import demo, main

from ..tables import heading, row
from ..timing import hardware
from .measuring import case_of, cold_and_warm, demo_images, gpu, graphs_since

_PACKAGES = re.compile(r"numpy|scipy|torch|triton|pytest|cupy.*|cuda.*|nvidia.*|nvmath.*", re.I)
_TOLERANCE = 1e-8


def versions(tiny: bool) -> None:
    heading("what", "version")
    row("Python", f"{platform.python_version()} on {platform.platform()}")
    for name, version in sorted({(d.name, d.version) for d in importlib.metadata.distributions()}):
        if _PACKAGES.fullmatch(name):
            row(name, version)
    row("hardware", f"{os.cpu_count()} cores of {hardware('cuda')}")
    for name, value in gpu().versions().items():
        row(name, value)


def _handicap_cublas() -> None:
    """The emulator's cuBLAS is NumPy, which would win every race against an emulated kernel. So
    the candidates are checked as on a card, but the plain path has no chance on time."""
    seconds = tuner.Trial.seconds

    def handicapped(trial: tuner.Trial, operation: FusedOperation) -> float:
        own = operation.derivatives
        is_plain = isinstance(own, Im2col) and operation.forward == getattr(own, "forward", None)
        return seconds(trial, operation) + (1e3 if is_plain else 0)

    tuner.Trial.seconds = handicapped


def agreement(tiny: bool) -> None:
    """In float64, with the tuner and graphs on. A second fit must hold no more memory."""
    os.environ["GPUNEWTON_TUNE"] = "on"
    if tiny:
        _handicap_cublas()
    X, y = demo_images("train", 30 if tiny else 1000)
    layers = case_of("cnn3", tiny).layers
    heading("solver", "fit", "differs from numpy by", "objective", "graph replays", "bytes held")
    launched: Counter[str] = Counter()
    launch = Gpu.launch

    def counted(own: Gpu, module: object, kernel: str, *arguments: object) -> None:
        launched[kernel] += 1
        launch(own, module, kernel, *arguments)

    for solver in gn.Newton(4, 0.25, 6), gn.KFAC(2, batch_size=len(X) // 5):
        model = gn.Classifier(layers, solver, dtype="float64")
        expected = model.set_params(backend="numpy").fit(X, y).theta_
        model.set_params(backend="cuda")
        held = []
        for turn in (1, 2):
            earlier = gpu().graph_counts()
            with mock.patch.object(Gpu, "launch", counted if turn == 2 else launch):
                model.fit(X, y)
            error = np.abs(model.theta_ - expected).max() / np.abs(expected).max()
            replays = graphs_since(earlier)["replayed"]
            held.append(gpu().xp.get_default_memory_pool().total_bytes())
            row(solver.name, turn, f"{error:.1e}", model.history_[-1].value, replays, held[-1])
            if not (error < _TOLERANCE and replays and held[-1] <= held[0]):
                raise SystemExit("that fit differs, replayed no graph, or holds more memory")
    print(f"\nThe second fits launched {', '.join(sorted(launched))}.")


def demo_twice(tiny: bool) -> None:
    cold_and_warm(tiny, "checks.demo_once")


def demo_once(tiny: bool, state: str) -> None:
    print(f"With {state} caches:\n\n```")
    arguments = ["demo", "--backend", "cuda"]
    with tempfile.TemporaryDirectory() as folder:
        if tiny:
            demo.DATA = Path(folder, "few.npz")
            (X, y), (T, t) = demo_images("train", 20), demo_images("test", 2)
            np.savez(demo.DATA, x_train=X[:, ::3, ::3], y_train=y, x_test=T[:, ::3, ::3], y_test=t)
            arguments += ["--max-iter", "1"]
        status = main(arguments)
    print("```\n")
    raise SystemExit(status)
