"""The three parts, and the command of each of their steps."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from .running import Part, Step, python_command, step_command

_EMULATOR_NOTE = "\n\n**This is the emulator. None of these times says anything about a GPU.**"
_FEW_TESTS = "test_the_profile_names_the_candidates or test_calls_of_one_size or cupy_out"
_CORES = len(os.sched_getaffinity(0))
_MOST_WORKERS = 10  # of pytest, each of which opens a context on the GPU


class Setting(NamedTuple):
    is_emulated: bool
    mnist: Path | None
    scratch: Path
    cifar: Path | None = None

    def python(self, module: str, *arguments: str) -> list[str]:
        return python_command(self.is_emulated, module, *arguments)

    def measuring(self, title: str, share: float, function: str, *arguments: str) -> Step:
        """A step that calls a function of this package."""
        command = step_command(self.is_emulated, function, *arguments)
        return Step(title, command, share, is_markdown=True)

    def part(self, title: str, steps: list[Step], side_by_side: int = 1) -> Part:
        """Each part tunes anew, as choices that were timed on a shared GPU are worth nothing."""
        environment = {"PYTHONUNBUFFERED": "1", "HF_HUB_OFFLINE": "1"}
        environment["GPUNEWTON_CACHE"] = str(self.scratch / "choices")
        environment["GPUNEWTON_TUNE"] = "first" if self.is_emulated else "on"
        note = _EMULATOR_NOTE if self.is_emulated else ""
        return Part(title + note, steps, environment, side_by_side)


def _lacking(tool: str) -> str | None:
    return None if shutil.which(tool) else f"{tool} is not on the PATH"


def _tests(setting: Setting) -> Step:
    options = ["-m", "gpu", "-q", "-rfEs", "--tb=short", "--continue-on-collection-errors"]
    if setting.is_emulated:
        options += ["-k", _FEW_TESTS]
    elif importlib.util.find_spec("xdist"):
        options += ["-n", str(min(_MOST_WORKERS, _CORES)), "--dist", "worksteal"]
    # The tests bring the emulator themselves. They must not start a thread for each core each.
    command = [sys.executable, "-m", "pytest", "tests", *options]
    return Step("The tests for a GPU", command, environment={"OPENBLAS_NUM_THREADS": "1"})


def _sanitizer(setting: Setting, tool: str) -> Step:
    """tests/comparison.py runs every kind of tuned kernel, with no pool to hide an overrun."""
    sanitizer = ["compute-sanitizer", "--tool", tool, "--error-exitcode", "1"]
    # CuPy and its bindings ask the driver things that it answers with a harmless error.
    sanitizer += ["--report-api-errors", "no", "--print-limit", "10"]
    command = [*sanitizer, *setting.python("tests.comparison", "cuda")]
    why_not = "it needs a real GPU" if setting.is_emulated else _lacking("compute-sanitizer")
    return Step(f"The tuned kernels under {tool}", command, left_out_because=why_not)


def right(setting: Setting) -> Part:
    steps = [
        setting.measuring("Versions", 1, "checks.versions"),
        Step("The doctor", setting.python("gpunewton", "doctor", "--backend", "cuda")),
        _tests(setting),
        setting.measuring("Newton and K-FAC on real images, beside numpy", 1, "checks.agreement"),
        setting.measuring("Batch normalisation at full size", 1, "airnets.norm_agreement"),
        setting.measuring("The demo, cold and warm", 1, "checks.demo_twice"),
        _sanitizer(setting, "memcheck"),
        _sanitizer(setting, "racecheck"),
    ]
    return setting.part("Is it right?", steps, min(len(steps), max(2, _CORES)))


def _on_data(setting: Setting, title: str, share: float, function: str, option: str) -> Step:
    source = getattr(setting, option)
    step = setting.measuring(title, share, function, str(source or ""))
    if source or setting.is_emulated:
        return step
    return step._replace(left_out_because=f"no --{option} was given")


def fast(setting: Setting) -> Part:
    steps = [
        _on_data(setting, "The paper's MNIST run", 12, "fits.paper", "mnist"),
        setting.measuring("Memory over long fits", 6, "fits.memory"),
        setting.measuring("The passes of cnn3", 7, "versus.passes", "cnn3"),
        setting.measuring("Training resnet9", 7, "versus.training", "resnet9"),
        setting.measuring("Training airnet", 7, "airnets.training", "airnet"),
        _on_data(setting, "The airnets on CIFAR-10", 6, "airnets.whole_runs", "cifar"),
        setting.measuring("Training airnet-narrow", 4, "airnets.training", "airnet-narrow"),
        setting.measuring("The passes of cnn5", 6, "versus.passes", "cnn5"),
        setting.measuring("Training ResNet-18", 5, "versus.training", "resnet18"),
    ]
    return setting.part("How fast is it?", steps[:6] if setting.is_emulated else steps)


def why(setting: Setting) -> Part:
    steps = [
        setting.measuring("Fine-tuning by phase, cold and warm", 10, "phases.fine_tuning_twice"),
        setting.measuring("The profiler", 8, "profiles.tables"),
        setting.measuring("Graphs on and off", 8, "fits.graphs"),
        setting.measuring("The latency of one prediction", 14, "versus.latency"),
        setting.measuring("The four costliest kernels", 16, "profiles.costliest"),
    ]
    return setting.part("Why?", steps)


PARTS = {"right": right, "fast": fast, "why": why}
