"""The steps that look at single kernels: by our profiler, and by NVIDIA's."""

from __future__ import annotations

import re
import shutil
import subprocess
from collections import Counter
from collections.abc import Callable

import numpy as np

import gpunewton as gn
from gpunewton.support import machine

from ..problems import random_images
from ..tables import heading, row
from .measuring import case_of, gpu, network_of
from .running import step_command

_COSTLIEST = 4
_MOST_LAUNCHES = 4  # of each kernel that ncu replays, which is one for each of the first layers
_SECTIONS = ("SpeedOfLight", "Occupancy", "WarpStateStats", "MemoryWorkloadAnalysis")


def _work(name: str, tiny: bool) -> Callable[[], None]:
    """A gradient, with a product too for Newton's networks. It has been run once."""
    case = case_of(name, tiny)
    net = network_of(case)
    images = 2 if tiny else case.batch_size or 4096
    device = gpu()
    device.precision = "auto" if case.batch_size else "full"
    X = random_images(case.shape, images)
    f = gn.Objective(net, X, np.arange(images) % 10, "squared", backend=device)
    theta, v = f.vector("theta", net.init(0)), f.vector("v", net.init(1))
    G = None if case.batch_size else f.gauss_newton(theta)

    def work() -> None:
        if G is not None:
            G @ v
        f.value_and_gradient(theta)

    work()
    return work


def _profile(name: str, tiny: bool) -> gn.support.profiling.Profile:
    work = _work(name, tiny)
    with gn.profile() as recording:
        work()
    return recording


def tables(tiny: bool) -> None:
    for name in ("cnn3",) if tiny else ("cnn3", "cnn5", "resnet9"):
        print(f"{case_of(name, tiny).name}:\n\n```\n{_profile(name, tiny)}\n```\n")


def _our_kernels() -> set[str]:
    sources = "".join(file.read_text() for file in machine.kernel_folder("cuda").glob("*.cu"))
    return set(re.findall(r"(?m)^\w*KERNEL (\w+)\(", sources))


def costliest(tiny: bool) -> None:
    """By their share of the time of cnn3's passes, or of resnet9's gradient."""
    ours = _our_kernels()
    shares: Counter[tuple[str, str]] = Counter()
    for name in ("cnn3", "resnet9"):
        for each in _profile(name, tiny).rows:
            if each["kernel"] in ours:
                shares[name, each["kernel"]] += each["share"]
    gpu().release_idle_memory()
    chosen = shares.most_common(_COSTLIEST)
    heading("network", "kernel", "share of its time")
    for (name, kernel), share in chosen:
        row(case_of(name, tiny).name, kernel, f"{share:.1%}")
    if not shutil.which("ncu"):
        print("\nncu is not on the PATH, so it was left out.")
        return
    # The card's clocks are left as they are.
    options = ["--clock-control", "none", "--profile-from-start", "off"]
    options += ["--launch-count", str(_MOST_LAUNCHES)]
    options += [word for section in _SECTIONS for word in ("--section", section)]
    for (name, kernel), _ in chosen:
        print(f"\n{kernel}:\n\n```")
        target = step_command(tiny, "profiles.under_ncu", name)
        subprocess.run(["ncu", *options, "--kernel-name", kernel, *target], check=True)
        print("```")


def under_ncu(tiny: bool, name: str) -> None:
    work = _work(name, tiny)
    runtime = gpu().xp.cuda.runtime
    runtime.profilerStart()
    work()
    runtime.profilerStop()
