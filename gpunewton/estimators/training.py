"""One run of `fit`: from the user's arguments to an objective, and through the solver's
iterations."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .. import backends
from ..data.augmentation import check_kinds
from ..data.preprocessing import Preprocessing
from ..data.reading import Reading
from ..engine.objective import Objective, Setup
from ..engine.ranks import ranks_of
from ..io import model_file
from ..io.model import Model
from ..io.network_file import describe_network
from ..nn.losses import Targets
from ..nn.network import Network
from ..solvers.base import Result, State
from ..solvers.minibatch import MinibatchSolver
from ..support import checks, progress
from ..support.arrays import Array, as_real_array, at_home, float_type, to_host
from . import defaults, frozen, head, pretrained, validation
from .checkpoint import Checkpoint, fingerprint
from .options import Job, Options
from .start import Start, images_for
from .tasks import Task, check_weights
from .validation import Examples

_FAILURES = {
    "non_finite": "a value was not finite; lower the rate, or scale the images down",
    "diverged": "the objective grew far beyond its start; lower the rate",
    "cg_breakdown": "conjugate gradients found no direction; raise damping",
    "line_search_failed": "no step lowered the objective, which may be at its minimum to rounding",
}


class Training:
    def __init__(
        self,
        options: Options,
        job: Job,
        find_task: Callable[..., Task],
        earlier: Model | None,
        reading: Reading,
    ) -> None:
        self._options, self.ranks = options, ranks_of(options.comm)
        self._dtype, ranks = float_type(options.dtype), self.ranks
        with ranks.together():
            self._check(job)
            earlier = earlier if options.warm_start else None
            start = Start(options, earlier, None if earlier else pretrained.of(options))
            X = as_real_array("X", job.X)
            images = images_for("X", X, start.expected_shape(X), start.crops, self._dtype)
            weights = check_weights(job.sample_weight, len(images))
            self._device = backends.select(options.backend, self._dtype, ranks.seat, images)
        self._reading = (
            replace(reading, resize=reading.resize or "crop") if start.crops else reading
        )
        self._checkpoint = (
            None if job.checkpoint is None else Checkpoint(job.checkpoint, job.resume, ranks)
        )
        resumed = self._checkpoint.earlier if self._checkpoint else {}
        self._seed = ranks.shared_seed(
            resumed.get("seed") if options.seed is None else options.seed
        )

        if any(ranks.gather(weights is not None)):
            weights = np.ones(len(images)) if weights is None else weights
            if not ranks.total(weights.sum()):
                raise ValueError("sample_weight must not be zero for every image")
        self._task = Task.of(earlier) if earlier else find_task(job.y, len(images), ranks, weights)
        self._net = start.network(
            ranks.agree("the image size", images.shape[1:]), len(self._task.classes)
        )
        train, self._valid = self._examples(images, weights, job, start.crops)
        with progress.job("measuring the images"), at_home(images):
            self._preprocessing = start.preprocessing(
                train.images, ranks.gather, self._device.stretched_sum
            )
        self._theta = start.theta(self._net, self._seed, self._dtype)
        count = ranks.total(
            len(train.images) if train.weights is None else np.count_nonzero(train.weights)
        )
        self._frozen_layers = defaults.frozen_layers(options, self._net, max(count, 1))
        only_head = self._net.parameters_before(self._frozen_layers) == self._net.affines[-1].offset
        self._loss = self._task.loss(defaults.loss_of(options))
        self._solver, self._C, smoothing = defaults.complete(
            options, self._net, self._loss, max(count, 1), only_head, resumed
        )
        self._smoothing = smoothing * (self._loss == "cross_entropy")
        self._flips_in_turns = "flip" in check_kinds(options.augment) and (
            not resumed or bool(resumed.get("flips in turns"))
        )
        if self._checkpoint:
            self._checkpoint.claim(self._identity(train, start), self._solver)
            if (found := self._checkpoint.found) and found.run:
                self._device.choices = found.run.kernels or {}
        progress.say(f"{self._net}\n{self._device.name} backend", detail=True)
        self._build_objective(train, bool(start.pretrained) and not only_head and not resumed)

    def _check(self, job: Job) -> None:
        options, solver = self._options, defaults.solver_of(self._options)
        solver.check()
        checks.flag("warm_start", options.warm_start)
        if check_kinds(options.augment) and not isinstance(solver, MinibatchSolver):
            raise ValueError(
                "augment needs a mini-batch solver, such as solver='kfac'; Newton's objective is "
                "fixed"
            )
        if job.resume and job.checkpoint is None:
            raise ValueError("resume=True needs checkpoint=, the file to resume from")
        validation.check_request(job.validation, options.patience)

    def _examples(
        self, images: Array, weights: np.ndarray | None, job: Job, crops: bool
    ) -> tuple[Examples, Examples | None]:
        """To train on, and to validate on."""
        ranks, task, valid = self.ranks, self._task, None
        with ranks.together():
            train = Examples(images, task.encode("y", job.y, len(images)), weights)
            if task.kind == "class" and (train.targets < 0).any():
                raise ValueError("y has a class that the model lacks; fit it without warm_start")
        if isinstance(job.validation, Real):
            held = validation.held_out(train, float(job.validation), self._seed, ranks)
            train, valid = train.take(np.flatnonzero(~held)), train.take(np.flatnonzero(held))
        elif job.validation is not None:
            with ranks.together():
                others = images_for(
                    "validation X", job.validation[0], self._net.input_shape, crops, self._dtype
                )
            valid = validation.given_set(others, job.validation[1], task, ranks)
        by_class = task.class_weights(
            self._options.class_weight, train.targets, train.weights, ranks
        )
        return train.weighted(by_class), valid and valid.weighted(by_class)

    def _identity(self, train: Examples, start: Start) -> dict[str, Any]:
        """All that decides the result, beyond rounding. What a run does not use is None."""
        ranks, valid, is_fresh = self.ranks, self._valid, not (start.earlier or start.pretrained)
        weights = train.weights
        return {
            "data": fingerprint(train.images, train.targets, ranks),
            "validation data": valid and fingerprint(valid.images, valid.targets, ranks),
            "image weights": None
            if weights is None
            else fingerprint(weights, np.zeros(len(weights)), ranks),
            "starting weights": None if is_fresh else hashlib.sha256(self._theta.data).hexdigest(),
            "labels": model_file.describe_classes(self._task.classes),
            "network": describe_network(self._net),
            "frozen layers": self._frozen_layers or None,
            "augment": check_kinds(self._options.augment) or None,
            "flips in turns": self._flips_in_turns or None,
            "label smoothing": self._smoothing or None,
            "loss": self._loss,
            "C": self._C,
            "preprocess": self._preprocessing.kind,
            "dtype": self._dtype.name,
            "seed": self._seed,
            "patience": self._options.patience,
            "solver": self._solver.name,
        } | {f"solver setting {name}": value for name, value in self._solver.get_params().items()}

    def _build_objective(self, train: Examples, fits_head: bool) -> None:
        """Without augmentation, it is that of the trained layers alone."""
        options, net, layers = self._options, self._net, self._frozen_layers
        augment, preprocessing = check_kinds(options.augment), self._preprocessing
        sets = [each.images for each in (train, self._valid) if each]
        self._skipped = 0  # parameters that the objective does not have
        if layers and not augment:
            with self.ranks.together():
                front = net, self._theta, layers
                sets = [
                    frozen.features(*front, x, preprocessing, self._device, options.memory_limit)
                    for x in sets
                ]
            self._skipped = net.parameters_before(layers)
            net, layers, preprocessing = frozen.tail_of(net, layers), 0, Preprocessing()
        # The start, the best θ and the model's; and the solver's and the model's in a checkpoint's
        # bytes.
        saves = self._checkpoint is not None
        spare = (
            (3 + 8 * saves) * self._theta.nbytes if self._device.xp is np else self._theta.nbytes
        )
        targets = Targets(train.targets, train.weights, self._smoothing)

        if fits_head:
            self._fit_head(net, sets[0], preprocessing, targets)

        def objective_of(rows: np.ndarray | None, C: float) -> Objective:
            images, own = (
                (sets[0], targets) if rows is None else (sets[0][rows], targets.take(rows))
            )
            setup = Setup(
                preprocessing, own, augment, self._solver, spare, saves, self._flips_in_turns
            )
            more = {
                "memory_limit": options.memory_limit,
                "comm": self.ranks,
                "trainable": len(net.layers) - layers,
            }
            return Objective(
                net, images, None, self._loss, C, self._device, self._dtype, setup=setup, **more
            )

        if (C := self._C) is None:
            C = head.choose_C(objective_of, self._theta[self._skipped :], self._seed)
            progress.say(f"cross-validation chose C = {C:.3g}", detail=True)
        self._objective = f = objective_of(None, C)
        with self.ranks.together():
            self._valid_feed = f.feed(sets[1], preprocessing) if self._valid else None

    def _fit_head(
        self, net: Network, images: Array, preprocessing: Preprocessing, targets: Targets
    ) -> None:
        rows, below, limit = (
            head.sample_rows(len(images), net.classes, self.ranks),
            len(net.layers) - 1,
            self._options.memory_limit,
        )
        with self.ranks.together(), progress.job("fitting the output layer"), at_home(images):
            inputs = frozen.features(
                net,
                self._theta[self._skipped :],
                below,
                images[rows],
                preprocessing,
                self._device,
                limit,
            )
        last, setup = frozen.tail_of(net, below), Setup(targets=targets.take(rows))
        f = Objective(
            last,
            inputs,
            None,
            self._loss,
            1.0,
            self._device,
            self._dtype,
            memory_limit=limit,
            comm=self.ranks,
            setup=setup,
        )
        self._theta[-last.size :] = head.fit_first(f, inputs, self._seed)

    @property
    def used(self) -> dict[str, Any]:
        """The settings that may have been left open."""
        solver = {"name": self._solver.name, "settings": self._solver.get_params()}
        return {"solver": solver, "used C": self._objective.C}

    @property
    def size(self) -> int:
        """Of the θ that the solver sees."""
        return self._objective.net.size

    def _whole(self, theta: Array) -> np.ndarray:
        own = to_host(theta)
        return np.concatenate([self._theta[: self._skipped], own]) if self._skipped else own

    def model(self, theta: Array, state: State | Result) -> Model:
        task, parts = self._task, (list(state.history), state.status, self._reading)
        return Model(
            self._net,
            self._whole(theta),
            task.classes,
            self._preprocessing,
            self._loss,
            *parts,
            task=task.kind,
            target_units=task.units,
        )

    def _validate(self, state: State) -> bool:
        """Records the score and applies the patience. Returns whether this is the best yet."""
        if self._valid is None or self._valid_feed is None:
            return True
        with progress.part(0, 0):
            outputs = to_host(self._objective.outputs_of(state.theta, self._valid_feed))
        score = self._task.score(
            self._task.decide(outputs, self._loss), *self._valid[1:], self.ranks
        )
        state.history[-1] = replace(state.history[-1], validation_accuracy=score)
        scores = [record.validation_accuracy or 0.0 for record in state.history]
        since_best = len(scores) - 1 - int(np.argmax(scores))
        if self._options.patience is not None and since_best >= self._options.patience:
            state.status = "early_stopped"
        return since_best == 0

    def run(self, callback: Callable[[Result], object] | None, settings: dict[str, Any]) -> Model:
        f, solver, checkpoint, seed = self._objective, self._solver, self._checkpoint, self._seed
        self.ranks.agree("the solver", solver)

        def report(result: Result) -> object:
            with f.active():
                theta = (
                    f.device.asarray(self._whole(result.theta)) if self._skipped else result.theta
                )
            with progress.part(0, 0):
                return callback and callback(replace(result, theta=theta))

        with progress.job("training"):
            if restored := checkpoint and checkpoint.restore(f.device, self._skipped):
                state, best = restored
                progress.say(f"resuming after iteration {len(state.history)}", detail=True)
            else:
                state = solver.start(f, self._theta[self._skipped :], seed)
                best = state.theta
            for _ in solver.advance(f, state, seed):
                if self._validate(state):
                    best = state.theta
                if checkpoint:
                    checkpoint.save(
                        replace(self.model(best, state), settings=settings), state, f.device
                    )
                progress.say(str(state.history[-1]))
                state.report(report if callback else None, f)
        if state.status in _FAILURES and self.ranks.rank == 0:
            warnings.warn(
                f"training ended after {len(state.history)} iterations, with the last good "
                f"weights: {_FAILURES[state.status]}",
                RuntimeWarning,
                stacklevel=3,
            )
        model = replace(self.model(best, state), settings=settings)
        if checkpoint and solver.resumes_from_theta and state.status == "max_iter":
            last = {} if best is state.theta else {"theta": state.theta}
            return replace(model, run=checkpoint.run(state, last, f.device))
        return model
