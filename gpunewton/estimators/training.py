"""The last step of `fit`: builds the objective, and takes the solver through its iterations."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.objective import Objective, Setup
from ..engine.ranks import Ranks
from ..io import model_file
from ..io.model import Model
from ..nn.losses import LOSSES, Targets
from ..nn.network import Network
from ..nn.tail import Tail
from ..solvers.base import Result, State
from ..support import progress
from ..support.arrays import Array, to_host
from . import calibration, diagnosis, frozen, head, noise
from .checkpoint import Identity, fingerprint, solver_identity
from .defaults import solver_of
from .examples import Examples
from .judging import Marks, Standing, marks, sample_rows
from .options import Options
from .preparation import Prepared
from .recipe import Recipe

_FAILURES = {
    "non_finite": "a value was not finite; lower the rate, or scale the images down",
    "diverged": "the objective grew far beyond its start; lower the rate",
    "cg_breakdown": "conjugate gradients found no direction; raise damping",
    "line_search_failed": "no step lowered the objective, which may be at its minimum to rounding",
}

# Gets the result so far, its marks, and what makes a model of it. True stops the run.
Watcher = Callable[[Result, Standing, Callable[[], Model]], object]


class Training:
    def __init__(
        self, options: Options, data: Prepared, recipe: Recipe, settings: dict[str, Any]
    ) -> None:
        self._options = options
        self._data = data
        self._recipe = recipe
        self._cached_layers = recipe.cached_layers
        self._tail = Tail(data.net, self._cached_layers)
        self._net = self._tail.network
        data.device.precision = recipe.precision
        recipe.refuse_a_small_limit(data, options.memory_limit)
        self._theta = data.start.theta(data.net, data.seed, data.device.dtype)
        if data.checkpoint:
            data.checkpoint.claim(self._identity(), data.net, recipe.solver, data.device)
        first_trained = data.net.nodes_before(recipe.frozen_layers)
        data.device.foresee(data.net, None, first_trained, data.train.images.dtype)
        trained = data.net.size - data.net.parameters_before(recipe.frozen_layers)
        progress.say(
            f"{recipe.solver.name} trains {trained:,} weights on the {data.device.name} backend"
        )
        progress.say(f"{data.net}\n{recipe.solver}", detail=True)
        self._judged = data.valid
        if recipe.set_aside:
            self._set_images_aside()
        self._objective = self._build_objective()
        if data.checkpoint:
            data.checkpoint.identity["C"] = self._objective.C
        self._valid_feed = None
        if self._judged:
            valid = self._past_cached_layers(self._judged)
            with data.ranks.together():
                self._valid_feed = self._objective.feed(valid.images, valid.preprocessing)
        self._settings = settings | {
            "solver": {"name": recipe.solver.name, "settings": recipe.solver.get_params()},
            "used C": self._objective.C,
            "frozen layers": recipe.frozen_layers,
            "label smoothing": recipe.smoothing,
            "used precision": recipe.precision,
        }

    # Before the first iteration

    def _set_images_aside(self) -> None:
        data = self._data
        held = calibration.set_aside(data.train, self._recipe.set_aside, data.seed, data.ranks)
        if count := data.ranks.total(int(held.sum())):
            self._judged = data.train.take(np.flatnonzero(held))
            self._data = replace(data, train=data.train.take(np.flatnonzero(~held)))
            progress.say(f"{count:,} images are set aside, to calibrate the probabilities")

    def _starting_weights(self) -> str | None:
        """A warm start may find its own run's result in place of the weights that it began with."""
        start = self._data.start
        resumed = self._data.resumed
        is_result = start.earlier and resumed and np.array_equal(start.earlier.theta, resumed.theta)
        if is_result and resumed and resumed.run:
            return resumed.run.identity.get("starting weights")
        is_fresh = not (start.earlier or start.pretrained)
        return None if is_fresh else hashlib.sha256(self._theta.data).hexdigest()

    def _identity(self) -> Identity:
        """What a run does not use is None."""
        data = self._data
        recipe = self._recipe
        train, valid, ranks = data.train, data.valid, data.ranks
        weights = None
        if train.weights is not None:
            weights = fingerprint(train.weights, np.zeros(len(train.weights)), ranks)
        keeps_preprocessing = data.start.earlier or data.start.pretrained
        preprocess = train.preprocessing.kind if keeps_preprocessing else self._options.preprocess
        return {
            "data": fingerprint(train.images, train.targets, ranks),
            "validation data": valid and fingerprint(valid.images, valid.targets, ranks),
            "image weights": weights,
            "starting weights": self._starting_weights(),
            "labels": model_file.describe_classes(data.task.classes),
            **solver_identity(recipe.solver.name, recipe.solver.get_params()),
            "frozen layers": recipe.frozen_layers or None,
            "augment": recipe.augment or None,
            "label smoothing": recipe.smoothing or None,
            "precision": None if recipe.precision == "full" else recipe.precision,
            "images set aside": recipe.set_aside or None,
            "loss": recipe.loss,
            "C": recipe.C,
            "preprocess": preprocess,
            "dtype": data.device.dtype.name,
            "seed": data.seed,
            "patience": self._options.patience,
        }

    def _features(self, net: Network, layers: int, examples: Examples) -> Examples:
        data = self._data
        theta = self._theta[-net.size :]
        limit = self._options.memory_limit
        return frozen.features(net, theta, layers, examples, data.device, limit, data.ranks)

    def _past_cached_layers(self, examples: Examples) -> Examples:
        if not self._cached_layers:
            return examples
        return self._features(self._data.net, self._cached_layers, examples)

    def _objective_of(self, net: Network, images: Array, C: float, **more: Any) -> Objective:
        device = self._data.device
        more |= {"memory_limit": self._options.memory_limit, "comm": self._data.ranks}
        loss = LOSSES[self._recipe.loss]
        return Objective(net, images, None, loss, C, device, device.dtype, **more)

    def _build_objective(self) -> Objective:
        data = self._data
        train = self._past_cached_layers(data.train)
        trainable = len(data.net.layers) - self._recipe.frozen_layers
        only_head = data.net.leaves_only_head(self._recipe.frozen_layers)
        if data.start.pretrained and not only_head and not data.resumed:
            self._fit_head(train)

        def objective_of(rows: np.ndarray | None, C: float) -> Objective:
            taken = train if rows is None else train.take(rows)
            setup = self._recipe.setup(data, taken)
            return self._objective_of(self._net, taken.images, C, trainable=trainable, setup=setup)

        C = self._recipe.C
        theta = self._tail.theta_of(self._theta)
        if C is None and self._recipe.measures_noise:
            C = noise.choose_C(objective_of, theta, data.seed, self._recipe.solver)
            progress.say(f"the noise on held-out images gives C = {C:.3g}")
        elif C is None:
            C = head.choose_C(objective_of, theta, data.seed)
            progress.say(f"cross-validation chose C = {C:.3g}")
        return objective_of(None, C)

    def _fit_head(self, train: Examples) -> None:
        sample = train.take(
            head.sample_rows(len(train.images), self._net.classes, self._data.ranks)
        )
        below = len(self._net.layers) - 1
        with progress.job("fitting the output layer"):
            inputs = self._features(self._net, below, sample).images
        last = Tail(self._net, below).network
        setup = Setup(targets=self._recipe.setup(self._data, sample).targets)
        f = self._objective_of(last, inputs, 1.0, setup=setup)
        self._theta[-last.size :] = head.fit_first(f, inputs, self._data.seed)

    # The iterations

    def _model_maker(self) -> Callable[[Array, State | Result], Model]:
        """It does not hold the objective, so that a snapshot keeps none of the device's memory."""
        data = self._data
        front = self._theta[: data.net.parameters_before(self._cached_layers)]
        task = data.task
        blank = Model(
            data.net, front, task.classes, data.train.preprocessing, self._recipe.loss, [], ""
        )
        blank = replace(blank, reading=data.reading, task=task.kind, target_units=task.units)
        settings = self._settings

        def model(theta: Array, state: State | Result) -> Model:
            # All that trains is the end of θ, in the tail as in the whole.
            trained = to_host(theta)[len(front) - blank.network.size :]
            whole = np.concatenate([front, trained]) if len(front) else trained
            outcome: dict[str, Any] = {"history": list(state.history), "status": state.status}
            return replace(blank, theta=whole, settings=dict(settings), **outcome)

        return model

    def _decisions(self, theta: Array, feed: Any, rows: np.ndarray | None = None) -> np.ndarray:
        decide = partial(self._data.task.decide, loss=self._recipe.loss)
        with progress.part(0, 0):
            return self._objective.answers(theta, feed, feed.select(rows), decide)

    def _marks_of_judged(self, theta: Array) -> Marks:
        data = self._data
        assert self._judged and self._valid_feed
        return marks(self._objective, theta, self._valid_feed, self._judged, data.task, data.ranks)

    def _standing(self, theta: Array) -> Standing:
        """Only the rank that shows it looks at training images."""
        f = self._objective
        data = self._data
        validation = self._marks_of_judged(theta) if data.valid else None
        rows = sample_rows(len(data.train.targets))
        rows = rows if data.train.weights is None else rows[data.train.weights[rows] > 0]
        if not progress.is_shown() or not len(rows):
            return Standing(None, validation)
        return Standing(marks(f, theta, f.images, data.train, data.task, Ranks(), rows), validation)

    def _show(self, state: State, standing: Standing) -> None:
        solver = self._recipe.solver
        place = f"{solver.round} {len(state.history)}"
        if solver.get_params().get("epochs", 0) is not None:  # else it stops by itself
            place += f" of {solver.iterations}"
        progress.say(str(state.history[-1]), detail=True)
        progress.report(", ".join(filter(None, [place, standing.describe(self._data.task)])))

    def _faster_solver(self) -> str | None:
        """For those who asked for a slow one. Newton on an output layer alone is as fast as any."""
        only_head = self._data.net.leaves_only_head(self._recipe.frozen_layers)
        is_slow = solver_of(self._options).name in ("newton", "sgd") and not only_head
        return "kfac" if is_slow else None

    def _is_best(self, state: State, standing: Standing) -> bool:
        """It also records the validation score, and applies the patience."""
        if not standing.validation:
            return True
        score = standing.validation.score
        state.history[-1] = replace(state.history[-1], validation_accuracy=score)
        scores: list[Any] = [self._settings.get("start score", -np.inf)]
        scores += [record.validation_accuracy or 0.0 for record in state.history]
        since_best = len(scores) - 1 - int(np.argmax(scores))
        if self._options.patience is not None and since_best >= self._options.patience:
            state.status = "early_stopped"
        return since_best == 0

    def _begin(self) -> tuple[State, Array]:
        """The solver's state, and the best θ so far."""
        data = self._data
        solver = self._recipe.solver
        if data.checkpoint and (resumed := data.resumed):
            kept = ("start score", "warm_start")
            self._settings |= {
                key: resumed.settings[key] for key in kept if key in resumed.settings
            }
            progress.say(f"resuming after iteration {len(resumed.history)}")
            return data.checkpoint.restore(solver, data.device, self._tail)
        state = solver.start(self._objective, self._tail.theta_of(self._theta), data.seed)
        earlier = data.start.earlier.settings if data.start.earlier else {}
        if earlier.get("solver", {}).get("name") == solver.name:
            solver.inherit(state, earlier.get("solver state", {}))
        if data.start.earlier and data.valid:
            self._settings["start score"] = self._marks_of_judged(state.theta).score
        return state, state.theta

    def _calibrate(self, theta: Array) -> None:
        expected = calibration.expected_temperature(self._recipe.smoothing)
        self._settings["temperature"] = expected
        judged = self._judged
        feed = self._valid_feed
        if not (judged and feed):
            return
        f = self._objective
        data = self._data
        rows = calibration.rows_to_judge(judged.targets, data.ranks)
        targets = Targets(judged.targets, judged.weights).take(rows)
        evidence = calibration.Evidence(f.loss, expected)

        def add(span: slice, outputs: Array) -> None:
            evidence.add(to_host(outputs), targets.take(span))

        with progress.part(1, 1):
            f.visit_outputs(theta, feed, feed.select(rows), add)
        self._settings["temperature"] = evidence.temperature(data.ranks)
        if not data.valid:
            decided = self._decisions(theta, feed, rows)
            score = data.task.score(decided, targets.values, None, data.ranks)
            self._settings["set-aside score"] = score, data.ranks.total(len(rows))

    def _warn_of_a_bad_end(self, state: State, best: Array) -> None:
        data = self._data
        problem = None
        if state.status in _FAILURES:
            problem = RuntimeWarning(
                f"training ended after {len(state.history)} iterations, with the last good "
                f"weights: {_FAILURES[state.status]}"
            )
        if state.history and state.status not in ("stopped", "non_finite", "diverged"):
            decide = partial(self._decisions, best, self._objective.images)
            finding = diagnosis.finding(
                decide, data.train, data.task, data.ranks, self._objective.C
            )
            if finding and data.ranks.rank == 0:
                warnings.warn(finding, stacklevel=5)
        if problem and data.ranks.rank == 0:
            warnings.warn(problem, stacklevel=5)

    def run(self, watcher: Watcher | None) -> Model:
        f = self._objective
        solver = self._data.ranks.agree("the solver", self._recipe.solver)
        checkpoint = self._data.checkpoint
        model_of = self._model_maker()

        def report(standing: Standing, result: Result) -> object:
            assert watcher
            if self._cached_layers:
                with f.active():
                    whole = f.device.asarray(model_of(result.theta, result).theta)
                result = replace(result, theta=whole)
            with progress.part(0, 0):
                return watcher(result, standing, partial(model_of, result.theta, result))

        with progress.job("training", self._faster_solver()):
            state, best = self._begin()
            for _ in solver.advance(f, state, self._data.seed):
                standing = self._standing(state.theta)
                if self._is_best(state, standing):
                    best = state.theta
                if checkpoint:
                    checkpoint.save(model_of(best, state), state, f.device)
                self._show(state, standing)
                state.report(partial(report, standing) if watcher else None, f)
            self._warn_of_a_bad_end(state, best)
            if self._recipe.loss != "squared" and state.history:
                self._calibrate(best)
            elif (earlier := self._data.start.earlier) and not state.history:
                self._settings["temperature"] = earlier.temperature
        if legacy := solver.legacy(state):
            self._settings["solver state"] = legacy
        model = model_of(best, state)
        if checkpoint is None or state.status == "stopped":
            return model
        can_go_on = solver.resumes_from_theta and state.status in solver.limits
        last = {"theta": state.theta} if can_go_on and best is not state.theta else {}
        return replace(model, run=checkpoint.run(state, last, f.device)._replace(is_final=True))
