"""`train --pretrained auto` beside logistic regression on DINOv2's features.

Each SET is a folder that holds train/ and test/, with one folder a class in each. Every run is
added to the file of results at once, and a run that is there already is left out. So the command
can be stopped and given again. The probe needs `pip install transformers`.

Only a tool's first run on a set is timed, since later ones reuse its features. Our time is that of
the whole `train` command, whose first run compiles the kernels too. The probe's leaves out
importing PyTorch and loading its network.
"""

from __future__ import annotations

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import tables
from ..processes import printed_json
from ..timing import hardware
from .photos_probe import Probe

_PROBE = "probe"


class Run(NamedTuple):
    set: str
    photos: str  # a number, or "all"
    draw: int
    tool: str


class Result(NamedTuple):
    accuracy: float
    log_loss: float
    seconds: float | None
    core_seconds: float | None


class _Command:
    """`train` and `evaluate`, with a cache of their own that begins empty."""

    def __init__(self, options: str, folder: Path) -> None:
        self._options = options.split()
        self._folder = Path(tempfile.mkdtemp(dir=folder))
        self._model = self._folder / "model.safetensors"
        self._environment = {"GPUNEWTON_CACHE": str(self._folder / "cache")}

    def _linked(self, files: Sequence[Path]) -> Path:
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        for file in files:
            link = folder / file.parent.name / file.name
            link.parent.mkdir(exist_ok=True)
            link.symlink_to(file.resolve())
        return folder

    def fit(self, files: Sequence[Path], seed: int) -> None:
        train = "train", self._linked(files), "--out", self._model, "--seed", seed, "--pretrained"
        command = [sys.executable, "-m", "gpunewton", *map(str, train), *self._options]
        subprocess.check_call(command, stdout=sys.stderr, env=os.environ | self._environment)

    def score(self, files: Sequence[Path]) -> tuple[float, float]:
        evaluate = "evaluate", self._model, self._linked(files), "--json"
        summary = printed_json("-m", "gpunewton", *evaluate, **self._environment)
        return summary["accuracy"], summary["log_loss"]


def _clocks() -> np.ndarray:
    """The seconds that have passed, and those that this process and its children have worked."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def _measured(tool: Probe | _Command, folder: Path, run: Run, is_timed: bool) -> Result:
    files = sorted(folder.glob("train/*/*"))
    if run.photos != "all":
        drawn = np.random.default_rng(run.draw).permutation(len(files))[: int(run.photos)]
        files = [files[number] for number in sorted(drawn)]
    start = _clocks()
    tool.fit(files, run.draw)
    times = (_clocks() - start).tolist() if is_timed else [None, None]
    return Result(*tool.score(sorted(folder.glob("test/*/*"))), *times)


def _read(path: Path) -> dict[Run, Result]:
    lines = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {Run(**line["run"]): Result(**line["result"]) for line in lines}


def _lead(own: dict[int, Result], probes: dict[int, Result]) -> str:
    """In points of accuracy, over the draws that both have, and with its standard error."""
    leads = [100 * (own[draw].accuracy - probes[draw].accuracy) for draw in own if draw in probes]
    if not leads or own == probes:
        return ""
    error = f" ± {np.std(leads, ddof=1) / len(leads) ** 0.5:.1f}" if len(leads) > 1 else ""
    return f"{np.mean(leads):+.1f}{error}"


def _print_table(results: dict[Run, Result]) -> None:
    rows: dict[tuple[str, str, str], dict[int, Result]] = {}
    for run, result in sorted(results.items()):
        rows.setdefault((run.photos, run.set, run.tool), {})[run.draw] = result
    scores = "accuracy", "lead over the probe", "log loss"
    tables.heading("set", "photos", "tool", "draws", *scores, "seconds", "core-seconds")
    for (photos, name, tool), draws in sorted(rows.items()):
        accuracy, loss = np.mean([each[:2] for each in draws.values()], axis=0)
        lead = _lead(draws, rows.get((photos, name, _PROBE), {}))
        timed = [each[2:] for each in draws.values() if each.seconds is not None]
        times = np.mean(timed, axis=0) if timed else ["", ""]
        tables.row(name, photos, tool, len(draws), f"{accuracy:.1%}", lead, f"{loss:.3f}", *times)


def _count(text: str) -> str:
    return text if text == "all" else str(int(text))


def main(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sets", type=Path, nargs="+", metavar="SET")
    add("--results", type=Path, required=True, help="a line of JSON for each run")
    add("--photos", type=_count, nargs="+", default=["600"], help="to train on, or all (600)")
    add("--draws", type=int, default=3, help="of those photos; all of them are drawn once (3)")
    add(
        "--tools",
        nargs="*",
        default=["auto", _PROBE],
        help="probe, or what follows --pretrained, like 'resnet18 --trainable head' (auto probe)",
    )
    args = parser.parse_args()
    for folder in args.sets:
        if not all(any(folder.glob(f"{part}/*/*")) for part in ("train", "test")):
            parser.error(f"{folder} must hold train/ and test/, with one folder a class in each")

    results = _read(args.results)
    tools: dict[str, Probe | _Command] = {}
    begun = set()
    plan = itertools.product(args.photos, range(args.draws), args.sets, args.tools)
    with tempfile.TemporaryDirectory() as scratch:
        for photos, draw, folder, name in plan:
            run = Run(folder.resolve().name, photos, draw, name)
            if run in results or (photos == "all" and draw > 0):
                continue
            if name not in tools:
                tools[name] = Probe() if name == _PROBE else _Command(name, Path(scratch))
            results[run] = _measured(tools[name], folder, run, (folder, name) not in begun)
            begun.add((folder, name))
            with args.results.open("a") as file:
                line = {"run": run._asdict(), "result": results[run]._asdict()}
                print(json.dumps(line), file=file)
    print(hardware("auto"))
    _print_table(results)
