"""One training run of a `Classifier`: its data, validation, progress and checkpoints."""

from __future__ import annotations

import copy
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import backends, solvers
from ..data import labels
from ..data.images import check_images
from ..data.preprocessing import Preprocessing
from ..data.reading import Reading
from ..engine.inference import Evaluator
from ..engine.objective import Objective
from ..engine.ranks import team_of
from ..io import model_file
from ..io.atomic import PathLike
from ..io.model import Model
from ..nn.network import Conv, Dense, Network, Shape, image_shape
from ..solvers.base import Iteration, Result, State, shared_seed
from ..support import checks
from ..support.arrays import Array, as_real_array, at_home, float_type, namespace, to_host
from .checkpoint import Checkpoint, fingerprint

if TYPE_CHECKING:
    from .classifier import Classifier

_FAILURES = {
    "non_finite": "a value was not finite; lower the rate, or scale the images down",
    "diverged": "the objective grew far beyond its start; lower the rate",
    "cg_breakdown": "conjugate gradients found no direction; raise damping",
    "line_search_failed": "no step lowered the objective, which may be at its minimum to rounding",
}


def _expected_shape(settings: Classifier, images: Array) -> Shape | None:
    if settings.input_shape is not None:
        return image_shape("input_shape", settings.input_shape)
    if isinstance(settings.network, Network):
        return settings.network.input_shape
    layers = settings.network
    only_dense = isinstance(layers, list | tuple) and not any(isinstance(x, Conv) for x in layers)
    return (1, 1, images.shape[1]) if only_dense and images.ndim == 2 else None


def _build_network(network: Any, shape: Shape, classes: int) -> Network:
    if isinstance(network, str):
        return Network.preset(network, shape, classes)
    layers = network.layers if isinstance(network, Network) else network
    if not isinstance(layers, list | tuple):
        raise ValueError(f"network must be a preset's name or a list of layers, not {network!r}")
    if not layers or not isinstance(layers[-1], Dense):
        layers = [*layers, Dense(classes)]
    elif layers[-1].units != classes:
        raise ValueError(
            f"the network ends in {layers[-1].units} units, but y has {classes} classes; "
            f"end it with Dense({classes})"
        )
    return Network(shape, layers)


class Training:
    def __init__(
        self,
        settings: Classifier,
        X: Any,
        y: Any,
        validation: Any,
        checkpoint: PathLike | None,
        resume: bool,
        reading: Reading | None = None,
    ) -> None:
        self._settings, self._reading = settings, reading or Reading()
        self.team = team = team_of(settings.comm)
        self._dtype = float_type(settings.dtype)
        with team.together():
            self.solver = copy.copy(solvers.resolve(settings.solver))
            self.solver.check()
            self._stored_settings = settings.stored_settings()
            self._check_options(validation, checkpoint, resume)
            X = as_real_array("X", X)
            images = check_images("X", X, _expected_shape(settings, X), self._dtype)
            given = labels.check_labels("y", y, len(images))
            backend = backends.select(settings.backend, self._dtype, team, images)
        self._classes = labels.find_classes(team.gather(given))
        shape = team.agree("the image size", images.shape[1:])
        self._net = _build_network(settings.network, shape, len(self._classes))
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, resume, team)
        resumed_seed = self._checkpoint.seed if self._checkpoint else None
        self._seed = shared_seed(resumed_seed if settings.seed is None else settings.seed, team)

        numbers = labels.class_numbers("y", given, self._classes)
        with at_home(images):
            self._train, self._valid = self._split(images, numbers, validation)
            self._preprocessing = Preprocessing.fit(
                settings.preprocess, self._train[0], team, backend.stretched_sum
            )
        self.objective = Objective(
            self._net,
            self._train[0],
            self._train[1],
            self.solver.default_loss if settings.loss is None else settings.loss,
            self.solver.default_C if settings.C is None else settings.C,
            backend,
            self._dtype,
            memory_limit=settings.memory_limit,
            comm=team,
            _preprocessing=self._preprocessing,
        )
        self._validator = self._valid and Evaluator(
            self._net,
            self._valid[0],
            self._preprocessing,
            backend,
            settings.memory_limit,
        )
        self._restored = (
            self._checkpoint.restore(
                self._identity(), backend, self.solver.extends_by, self.solver.iterations
            )
            if self._checkpoint
            else None
        )

    @property
    def history(self) -> list[Iteration]:
        """The iterations that a resumed run starts with."""
        return list(self._restored[0].history) if self._restored else []

    def _check_options(self, validation: Any, checkpoint: PathLike | None, resume: bool) -> None:
        if resume and checkpoint is None:
            raise ValueError("resume=True needs checkpoint=, the file to resume from")
        if self._settings.patience is not None:
            checks.integer("patience", self._settings.patience, 1)
            if validation is None:
                raise ValueError("patience needs a validation set: pass validation= to fit")
        if isinstance(validation, Real):
            checks.number("validation, as a share,", validation, "(0, 1)")
        elif validation is not None and not (
            isinstance(validation, list | tuple) and len(validation) == 2
        ):
            raise ValueError("validation must be a pair (X, y), or a share of the images")

    def _split(self, images: Array, numbers: np.ndarray, validation: Any) -> tuple[Any, Any]:
        """(images, class numbers) to train on, and the same or None to validate on."""
        team = self.team
        if validation is None:
            return (images, numbers), None
        if isinstance(validation, Real):
            parts = team.gather(numbers)
            held = labels.hold_out(np.concatenate(parts), float(validation), self._seed)
            held = held[sum(map(len, parts[: team.rank])) :][: len(numbers)]
            rows = np.flatnonzero(~held), np.flatnonzero(held)
            train, valid = ((images[namespace(images).asarray(r)], numbers[r]) for r in rows)
            return train, valid
        with team.together():
            others = check_images("validation X", validation[0], self._net.input_shape, self._dtype)
            given = labels.check_labels("validation y", validation[1], len(others))
            other_numbers = labels.class_numbers("validation y", given, self._classes)
        if sum(team.gather(len(others))) == 0:
            raise ValueError("the validation set holds no images")
        unknown = np.concatenate(team.gather(given[other_numbers < 0]))
        labels.report_unknown(
            "the validation set", unknown, sum(team.gather(len(given))), self._classes
        )
        return (images, numbers), (others, other_numbers)

    def _identity(self) -> dict[str, Any]:
        """All that decides the result, beyond rounding."""
        f = self.objective
        return {
            "data": fingerprint(self._train, self.team),
            "validation data": self._valid and fingerprint(self._valid, self.team),
            "labels": model_file.describe_classes(self._classes),
            "network": model_file.describe_network(self._net),
            "loss": f.loss.name,
            "C": f.C,
            "preprocess": self._preprocessing.kind,
            "dtype": self._dtype.name,
            "seed": self._seed,
            "patience": self._settings.patience,
            "solver": self.solver.name,
        } | {f"solver setting {name}": value for name, value in self.solver.get_params().items()}

    def _model(self, theta: Array, state: State) -> Model:
        loss = self.objective.loss.name
        parts = self._net, to_host(theta), self._classes, self._preprocessing, loss
        return Model(
            *parts, list(state.history), state.status, self._reading, self._stored_settings
        )

    def _validate(self, state: State) -> bool:
        """Records the accuracy and applies the patience. Returns whether this is the best yet."""
        if not self._validator:
            return True
        correct = self._validator.count_correct(state.theta, self._valid[1])
        hits, count = np.sum(self.team.gather((correct, len(self._valid[1]))), axis=0)
        state.history[-1] = replace(state.history[-1], validation_accuracy=float(hits / count))
        accuracies = [record.validation_accuracy or 0.0 for record in state.history]
        since_best = len(accuracies) - 1 - int(np.argmax(accuracies))
        if self._settings.patience is not None and since_best >= self._settings.patience:
            state.status = "early_stopped"
        return since_best == 0

    def run(self, callback: Callable[[Result], object] | None) -> Model:
        f, solver, checkpoint = self.objective, self.solver, self._checkpoint
        restored = self._restored
        state = restored[0] if restored else solver.start(f, self._net.init(self._seed), self._seed)
        best = restored[1].theta if restored else state.theta
        for _ in solver.advance(f, state, self._seed):
            if self._validate(state):
                best = state.theta
            if checkpoint:
                checkpoint.save(self._model(best, state), state)
            if self._settings.verbose and self.team.rank == 0:
                print(state.history[-1], file=sys.stderr, flush=True)
            state.report(callback, self.team)
        if state.status in _FAILURES and self.team.rank == 0:
            warnings.warn(
                f"training ended after {len(state.history)} iterations, with the last good "
                f"weights: {_FAILURES[state.status]}",
                RuntimeWarning,
                stacklevel=3,
            )
        model = self._model(best, state)
        if checkpoint and solver.resumes_from_theta and state.status == "max_iter":
            last = {} if best is state.theta else {"theta": state.theta}
            return replace(model, run=checkpoint.run(state, last))
        return model
