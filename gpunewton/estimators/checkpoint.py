"""A checkpoint is a model file that also holds the solver's state, and what run it belongs to."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..backends.device import Device
from ..backends.ledger import Ledger
from ..data.sources import Randomness, host_chunks, randomness_of
from ..engine.ranks import Ranks
from ..io import model_file
from ..io.atomic import PathLike, check_writable, remove_partial_files, spare_name
from ..io.model import Model, Run
from ..io.record import BINDING, Digests
from ..nn.network import Network
from ..nn.tail import Tail
from ..solvers.base import RUNNING, AnySolver, State
from ..support.arrays import Array, to_host

_HEAVY_FROZEN_BYTES = 2**23
_SECONDS_WORTH_A_HEAVY_FILE = 10


def fingerprint(images: Array, targets: np.ndarray, ranks: Ranks) -> str:
    """A digest of the images, their order and their targets, however the ranks share them out.

    Of images that no second process would draw alike, it has only their number and shape.
    """
    if Randomness.OWN in ranks.gather(randomness_of(images)):
        sizes = repr((ranks.total(len(images)), *images.shape[1:]))
        return hashlib.blake2b(sizes.encode(), digest_size=16).hexdigest()
    first = ranks.before(len(images))
    total = 0
    for span, chunk in host_chunks(images):
        for index, target in enumerate(targets[span]):
            written = (target.astype(float) if target.ndim else target).tolist()
            content = f"{first + span.start + index} {written} ".encode() + chunk[index].tobytes()
            total += int.from_bytes(hashlib.blake2b(content, digest_size=16).digest(), "little")
    return f"{ranks.total(total) % 2**128:032x}"


def _decisive(model: Model, digests: Digests) -> dict[str, object]:
    """All that decides a run's result beyond rounding, but for its network."""
    options = model.record.options
    recipe = model.record.recipe
    return {
        **digests._asdict(),
        "labels": model.classes.tolist(),
        "solver": recipe.solver.name,
        **recipe.solver.get_params(),
        **{name: value for name, value in recipe._asdict().items() if name != "solver"},
        **{name: getattr(options, name) for name in BINDING},
        "loss": model.loss,
        "dtype": model.theta.dtype.name,
    }


def _refuge(path: PathLike) -> tuple[Path, Path] | None:
    """The file that a run which does not resume would write over, and where it is to go instead.

    Every interrupted run is kept. Of those that ended, only the last is, or a loop of fits would
    fill the disk.
    """
    file = Path(path).resolve() if Path(path).is_symlink() else Path(path)
    if not file.is_file() or not file.stat().st_size:
        return None
    if (model := model_file.read_if_model(file)) and model.status != RUNNING:
        return file, Path(f"{file}.previous")
    refuge = spare_name(f"{file}.kept")
    warnings.warn(
        f"{path} exists, but this run starts afresh, and after its first iteration will move that "
        f"file to {refuge}; to go on from it, stop now and give resume=True (--resume)",
        stacklevel=2,
    )
    return file, refuge


class OtherRun(ValueError):
    """A checkpoint was made with other data or settings."""


class Checkpoint:
    """Rank 0 alone reads and writes the file, so the ranks need no common disk."""

    # From `claim` on:
    _digests: Digests
    _frozen_bytes: int

    def __init__(
        self,
        path: PathLike,
        resume: bool,
        finished: Path | None,
        ranks: Ranks,
        is_temporary: bool = False,
    ) -> None:
        """`finished` is a model to resume from, where there is no checkpoint. A temporary one is
        removed after the run, so it serves only if that is interrupted."""
        self._is_temporary = is_temporary
        self._unsaved_seconds = 0.0
        self._path = path
        self._source = finished or path
        self._ranks = ranks
        self._has_saved = False
        found = self._move = None
        with ranks.together():
            if ranks.rank == 0:
                check_writable(path)
                remove_partial_files(path)
                self._move = None if resume else _refuge(path)
                if resume and Path(self._source).exists():
                    found = model_file.read(self._source)
            if found and found.run is None and not finished:
                raise ValueError(f"{path} is a finished model, not a checkpoint")
        self._found = ranks.gather(found)[0]

    @property
    def resumed(self) -> Model | None:
        """With the state of the run that goes on, if any."""
        return self._found if self._found and self._found.run else None

    def _refuse(self, what: str) -> OtherRun:
        if self._source == self._path:
            return OtherRun(
                f"the checkpoint {self._path} is from a run with other {what}; "
                "resume with the same data and settings, or start afresh without resuming"
            )
        return OtherRun(
            f"{self._source} is a finished model from a run with other {what}, and is left as it "
            "is; resume with the same data and settings, write to another file, or replace it "
            "without resuming"
        )

    def claim_network(self, net: Network) -> None:
        if self._found and self._found.network != net:
            raise self._refuse("network")

    def claim(self, start: Model, digests: Digests, device: Device) -> None:
        """Refuses a model that no file can hold, and another run's file. Only the length may
        differ, if nothing done depends on it."""
        model_file.describe(start)
        self._digests = digests
        frozen = start.network.parameters_before(start.record.recipe.frozen_layers)
        self._frozen_bytes = frozen * start.theta.itemsize
        if (model := self._found) is None:
            return
        run = model.run
        solver = start.record.recipe.solver
        earlier = _decisive(model, run.digests if run else digests)
        for name, now in _decisive(start, digests).items():
            is_open = name == "C" and now is None  # trials have yet to choose it
            is_longer = name in solver.extends_by and len(model.history) <= solver.iterations
            if now != earlier[name] and not is_longer and not is_open:
                if name in Digests._fields:
                    raise self._refuse(name.replace("_", " "))
                raise self._refuse(f"{name} ({earlier[name]} then, {now} now)")
        must_go_on = model.status == "max_iter" and len(model.history) < solver.iterations
        if run is None or (run.is_final and must_go_on and not solver.resumes_from_theta):
            self._found = None  # it has no state, so the run is made again
            return
        device.choices = run.kernels or {}
        # On another number of ranks the sums differ anyway, and sizes are chosen anew.
        if run.sizes and len(run.sizes) == self._ranks.size:
            device.ledger = Ledger(run.sizes[self._ranks.rank])

    def restore(self, solver: AnySolver, device: Device, tail: Tail) -> tuple[State, np.ndarray]:
        """The saved state and the best θ, both of the layers that the solver runs."""
        model = self._found
        assert model and model.run
        self._found = None
        best = tail.theta_of(model.theta)
        with device.active():
            stored = {"theta": best} | model.run.arrays
            arrays = {name: device.asarray(array.copy()) for name, array in stored.items()}
        status = RUNNING if model.status in solver.limits else model.status
        state = solver.state_type(arrays.pop("theta"), model.run.value, status, model.history)
        try:
            state.restore(model.run.numbers, arrays)
        except ValueError as error:
            raise ValueError(f"{self._source} is corrupt: {error}") from None
        return state, best

    def run(self, state: State, arrays: dict[str, Array], device: Device) -> Run:
        """All ranks must ask together."""
        sizes = self._ranks.gather(dict(device.ledger.entries or {}))
        on_host = {name: to_host(array) for name, array in arrays.items()}
        return Run(self._digests, state.value, state.stored()[0], on_host, device.choices, sizes)

    def _is_due(self, state: State) -> bool:
        """An iteration of a head takes far less time than writing the frozen weights below it."""
        if not self._is_temporary or self._frozen_bytes < _HEAVY_FROZEN_BYTES:
            return True
        self._unsaved_seconds += state.history[-1].seconds
        return self._ranks.gather(self._unsaved_seconds >= _SECONDS_WORTH_A_HEAVY_FILE)[0]

    def save(self, model: Callable[[], Model], state: State, device: Device) -> None:
        """After each iteration. The model is made only if it is written, as that copies θ."""
        writes = self._ranks.rank == 0
        run = None
        if self._is_due(state):
            arrays = state.stored()[1] | {"theta": state.theta} if writes else {}
            run = self.run(state, arrays, device)
        with self._ranks.together():
            if self._move:
                file, refuge = self._move
                file.replace(refuge)
                self._move = None
            if run and writes:
                model_file.write(self._path, replace(model(), run=run))
        if run:
            self._has_saved = True
            self._unsaved_seconds = 0.0

    def mark_the_end(self, status: str) -> None:
        """A solver often learns that it is done only after its last iteration was saved."""
        if not self._has_saved:
            return
        with self._ranks.together():
            if self._ranks.rank == 0 and Path(self._path).is_file():
                model_file.write(self._path, replace(model_file.read(self._path), status=status))
