"""A checkpoint is a model file that also holds the solver's state, and what run it belongs to."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.device import Backend
from ..engine.ranks import Team
from ..io import model_file
from ..io.atomic import PathLike, check_writable, remove_partial_files
from ..io.model import Model, Run
from ..solvers.base import RUNNING, State
from ..support.arrays import Array, spans, to_host


def fingerprint(data: tuple[Array, np.ndarray], team: Team) -> str:
    """A digest of the images, their order and their classes, however the ranks share them out."""
    images, numbers = data
    index, total = sum(team.gather(len(images))[: team.rank]), 0
    for span in spans(len(images), 256):
        for image, number in zip(to_host(images[span]), numbers[span], strict=True):
            digest = hashlib.blake2b(
                f"{index} {number} ".encode() + image.tobytes(), digest_size=16
            )
            index, total = index + 1, total + int.from_bytes(digest.digest(), "little")
    return f"{sum(team.gather(total)) % 2**128:032x}"


class OtherRun(ValueError):
    """A checkpoint was made with other data or settings."""


class Checkpoint:
    """Rank 0 alone reads and writes the file, so the ranks need no common disk."""

    def __init__(self, path: PathLike, resume: bool, team: Team) -> None:
        self._path, self._team = path, team
        self._identity: dict[str, Any] = {}
        found = None
        with team.together():
            if team.rank == 0:
                check_writable(path)
                remove_partial_files(path)
                if resume and Path(path).exists():
                    found = model_file.read(path)
                    if found.run is None:
                        raise ValueError(f"{path} is a finished model, not a checkpoint")
        self._found: Model | None = team.gather(found)[0]

    @property
    def seed(self) -> int | None:
        """That of the run being resumed."""
        return self._found.run.identity["seed"] if self._found and self._found.run else None

    def restore(
        self, identity: dict[str, Any], backend: Backend, length: str | None, iterations: int
    ) -> tuple[State, Model] | None:
        """The saved state and best model, if there are any. Another run's are refused.

        The setting `length`, if any, may differ: nothing that was done depends on it.
        """
        self._identity = json.loads(model_file.to_json(identity))
        if (model := self._found) is None or (run := model.run) is None:
            return None
        # Settings that came after the checkpoint was written are not in it, and are not compared.
        for name, then in run.identity.items():
            may_differ = name == f"solver setting {length}" and len(model.history) <= iterations
            if (now := self._identity.get(name)) != then and not may_differ:
                detail = "" if "data" in name else f" ({then} then, {now} now)"
                raise OtherRun(
                    f"the checkpoint {self._path} is from a run with other {name}{detail}; "
                    "resume with the same data and settings, or start afresh without resuming"
                )
        with backend.active():
            arrays = {"theta": model.theta} | run.arrays
            placed = {name: backend.asarray(array.copy()) for name, array in arrays.items()}
        status = RUNNING if model.status == "max_iter" else model.status
        state = State(placed.pop("theta"), run.value, status, model.history, placed, run.numbers)
        return state, model

    def run(self, state: State, arrays: dict[str, Array]) -> Run:
        on_host = {name: to_host(array) for name, array in arrays.items()}
        return Run(self._identity, state.value, dict(state.numbers), on_host)

    def save(self, model: Model, state: State) -> None:
        with self._team.together():
            if self._team.rank == 0:
                run = self.run(state, state.arrays | {"theta": state.theta})
                model_file.write(self._path, replace(model, run=run))
