"""The score that `train` ends with, beside the saved model's score on fresh images."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpunewton as gn

from ..processes import ROOT
from .check import Check, Wrong, finite
from .jobs import Job
from .trial import Model, Trial, settings_of

_SCORE = re.compile(r"accuracy|R2|R²")
_NUMBER = r"(-?\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}%? ?(?:to|–) ?{_NUMBER}(%?)")
_IMAGES = re.compile(r"(\d[\d,]*) (?:[a-z-]+ )?images")


class Trained(NamedTuple):
    line: str  # the last that gives a score
    model: Model


def trained_by_command(trial: Trial) -> Trained:
    options = ["--seed", str(trial.seed)]
    for name, value in settings_of(trial.job).items():
        if name == "input_shape":
            options += ["--shape", *map(str, value)]
        else:
            options += [f"--{name.replace('_', '-')}", value]
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "data.npz"), Path(folder, "model.safetensors")
        np.savez(data, X=trial.data.X, y=trial.data.y)
        command = [sys.executable, "-m", "gpunewton", "train", data, "--out", out, *options]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        if done.returncode:
            last_words = " ".join(done.stderr.splitlines()[-1:]).replace(folder, "")
            raise Wrong(f"train ended with code {done.returncode}: {last_words}")
        lines = [
            line for line in done.stdout.replace(folder, "").splitlines() if _SCORE.search(line)
        ]
        if not lines:
            raise Wrong("train gives no score")
        return Trained(lines[-1], gn.load(out))


def model_of_command(trial: Trial) -> Model:
    return trial.once(trained_by_command).model


def images_in(line: str) -> int:
    if not (found := _IMAGES.search(line)):
        raise Wrong("train's score has no number of images")
    return int(found[1].replace(",", ""))


def interval_in(line: str) -> tuple[float, float]:
    """Of a line like "accuracy: 85.0% (95% interval 79.1% to 89.5%), on 200 images"."""
    found = _RANGE.search(line)
    if not found or "95%" not in line:
        raise Wrong("train's score has no 95% interval")
    unit = 100 if found[3] else 1
    return float(found[1]) / unit, float(found[2]) / unit


def _is_complete(trial: Trial) -> bool:
    line = trial.once(trained_by_command).line
    lowest, highest = interval_in(line)
    return lowest < highest and images_in(line) > 0


def _holds(trial: Trial) -> bool:
    line, model = trial.once(trained_by_command)
    lowest, highest = interval_in(line)
    return lowest <= finite(model.score(trial.data.T, trial.data.t)) <= highest


def checks(job: Job) -> list[Check]:
    if job.kind == "features" or job.flaw == "weights":  # the command takes neither
        return []
    return [
        Check("has an interval", _is_complete, least=1),
        Check("intervals that hold", _holds, least=0.9, is_pooled=True),
    ]
