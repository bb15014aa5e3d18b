"""A checkpoint is a model file that also holds the solver's state, and what run it belongs to."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.device import Device
from ..engine.ranks import Ranks
from ..io import model_file
from ..io.atomic import PathLike, check_writable, remove_partial_files
from ..io.model import Model, Run
from ..solvers.base import RUNNING, Solver, State
from ..support.arrays import Array, spans, to_host


def fingerprint(images: Array, targets: np.ndarray, ranks: Ranks) -> str:
    """A digest of the images, their order and their targets, however the ranks share them out."""
    index, total = ranks.before(len(images)), 0
    for span in spans(len(images), 64):
        for image, target in zip(to_host(images[span]), targets[span].tolist(), strict=True):
            digest = hashlib.blake2b(
                f"{index} {target} ".encode() + image.tobytes(), digest_size=16
            )
            index, total = index + 1, total + int.from_bytes(digest.digest(), "little")
    return f"{ranks.total(total) % 2**128:032x}"


class OtherRun(ValueError):
    """A checkpoint was made with other data or settings."""


class Checkpoint:
    """Rank 0 alone reads and writes the file, so the ranks need no common disk."""

    def __init__(self, path: PathLike, resume: bool, ranks: Ranks) -> None:
        self._path, self._ranks = path, ranks
        self._identity: dict[str, Any] = {}
        found = None
        with ranks.together():
            if ranks.rank == 0:
                check_writable(path)
                remove_partial_files(path)
                if resume and Path(path).exists():
                    found = model_file.read(path)
                    if found.run is None:
                        raise ValueError(f"{path} is a finished model, not a checkpoint")
        self.found: Model | None = ranks.gather(found)[0]

    @property
    def earlier(self) -> dict[str, Any]:
        """The identity of the run that is resumed, if any."""
        return self.found.run.identity if self.found and self.found.run else {}

    def claim(self, identity: dict[str, Any], solver: Solver) -> None:
        """Refuses another run's file. Only the length may differ, if nothing done depends on it."""
        self._identity = json.loads(model_file.to_json(identity))
        if self.found is None:
            return
        unset = {f"solver setting {name}": own for name, own in type(solver)().get_params().items()}
        for name in self.earlier | self._identity:
            then, now = self.earlier.get(name, unset.get(name)), self._identity.get(name)
            extends = (
                name == f"solver setting {solver.extends_by}"
                and len(self.found.history) <= solver.iterations
            )
            if now != then and not extends:
                detail = "" if name.endswith(("data", "weights")) else f" ({then} then, {now} now)"
                raise OtherRun(
                    f"the checkpoint {self._path} is from a run with other {name}{detail}; "
                    "resume with the same data and settings, or start afresh without resuming"
                )

    def restore(self, device: Device, frozen: int) -> tuple[State, np.ndarray] | None:
        """The saved state and the best θ, without the first `frozen` parameters."""
        if (model := self.found) is None or (run := model.run) is None:
            return None
        self.found, best = None, model.theta[frozen:]
        with device.active():
            placed = {
                name: device.asarray(array.copy())
                for name, array in ({"theta": best} | run.arrays).items()
            }
        status = RUNNING if model.status == "max_iter" else model.status
        return State(
            placed.pop("theta"), run.value, status, model.history, placed, run.numbers
        ), best

    def run(self, state: State, arrays: dict[str, Array], device: Device) -> Run:
        on_host = {name: to_host(array) for name, array in arrays.items()}
        return Run(self._identity, state.value, dict(state.numbers), on_host, device.choices)

    def save(self, model: Model, state: State, device: Device) -> None:
        with self._ranks.together():
            if self._ranks.rank == 0:
                run = self.run(state, state.arrays | {"theta": state.theta}, device)
                model_file.write(self._path, replace(model, run=run))
