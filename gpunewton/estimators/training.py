"""The last step of `fit`: takes the solver through its iterations."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .. import solvers
from ..engine.ranks import Ranks
from ..io.model import Model
from ..nn.tail import Tail
from ..solvers.base import RUNNING, Result, State
from ..support import progress
from ..support.arrays import Array, to_host
from . import checking, diagnosis
from .coding import Coding
from .judging import Standing, sample_rows
from .preparation import Prepared
from .restraint import UNCHANGED
from .staging import Stage

_FAILURES = {
    "non_finite": "a value was not finite; lower the rate, or scale the images down",
    "diverged": "the objective grew far beyond its start; lower the rate",
    "cg_breakdown": "conjugate gradients found no direction; raise damping",
    "line_search_failed": "no step lowered the objective, which may be at its minimum to rounding",
}


@dataclass(frozen=True, eq=False)
class FitResult(Result):
    snapshot: Callable[[], object] = field(repr=False)  # gives an estimator fitted with this θ
    standing: Standing = field(repr=False)


Callback = Callable[[FitResult], object]  # true stops the run


def _model_at(start: Model, tail: Tail, theta: Array, state: State | Result) -> Model:
    whole = tail.in_whole(to_host(theta), start.theta)
    return replace(start, theta=whole, history=list(state.history), status=state.status)


class Training:
    def __init__(
        self, data: Prepared, stage: Stage, fitted_with: Callable[[Model], object]
    ) -> None:
        self._fitted_with = fitted_with
        self._data = data
        self._stage = stage
        self._model = stage.model
        self._recipe = stage.model.record.recipe
        self._validation = None
        if data.valid and (judge := stage.held_out):
            self._validation = judge._replace(examples=judge.examples.weighted(data.class_weights))

    def _record(self, **findings: Any) -> None:
        self._model = replace(self._model, record=replace(self._model.record, **findings))

    def _begin(self) -> tuple[State, Array]:
        """The solver's state, and the best θ so far."""
        data = self._data
        solver = self._recipe.solver
        if data.checkpoint and (resumed := data.resumed):
            self._record(start_score=resumed.record.start_score)
            progress.say(f"resuming after iteration {len(resumed.history)}")
            return data.checkpoint.restore(solver, data.device, self._stage.tail)
        theta = self._stage.tail.theta_of(self._model.theta)
        state = solver.start(self._stage.objective, theta, self._recipe.seed)
        earlier = data.start.earlier
        if earlier and earlier.record.recipe.solver.name == solver.name:
            solver.inherit(state, earlier.record.warm_start_state)
        if earlier and self._validation:
            self._record(start_score=self._validation.grade(state.theta, data.ranks).score)
        return state, state.theta

    def _standing(self, theta: Array) -> Standing:
        """Only the rank that shows it looks at training images."""
        validation = self._validation.grade(theta, self._data.ranks) if self._validation else None
        train = self._stage.training.examples
        rows = sample_rows(len(train.targets))
        rows = rows if train.weights is None else rows[train.weights[rows] > 0]
        if not progress.is_shown() or not len(rows):
            return Standing(None, validation)
        return Standing(self._stage.training.grade(theta, Ranks(), rows), validation)

    def _is_best(self, state: State, standing: Standing) -> bool:
        """It also records the validation score, and applies the patience."""
        if not standing.validation:
            return True
        score = standing.validation.score
        state.history[-1] = replace(state.history[-1], validation_accuracy=score)
        start = self._model.record.start_score
        scores = [-np.inf if start is None else start]
        scores += [record.validation_accuracy or 0.0 for record in state.history]
        since_best = len(scores) - 1 - int(np.argmax(scores))
        patience = self._data.options.patience
        if patience is not None and since_best >= patience:
            state.status = "early_stopped"
        return since_best == 0

    def _kept(self, best: Array, before: Array, after: Array) -> Array:
        """The model's weights after an iteration. They follow it step by step, as a run that
        resumes may no longer have its first weights."""
        share = self._model.record.kept_share
        if share is None or share == 1:
            return after
        f = self._stage.objective
        with f.active():
            change = f.algebra.combine(1.0, after, -1.0, before)
            return f.algebra.combine(share, change, 1.0, f.vector("theta", best), change)

    def _show(self, state: State, standing: Standing) -> None:
        solver = self._recipe.solver
        place = f"{solver.round} {len(state.history)}"
        if solver.get_params().get("epochs", 0) is not None:  # else it stops by itself
            place += f" of {solver.iterations}"
        progress.say(str(state.history[-1]), detail=True)
        progress.report(", ".join([place, *standing.phrases(self._model.task)]))

    def _faster_solver(self) -> str | None:
        """For those who asked for a slow one. Newton on an output layer alone is as fast as any."""
        only_head = self._data.net.leaves_only_head(self._recipe.frozen_layers)
        is_slow = solvers.resolve(self._data.options.solver).name in ("newton", "sgd")
        return "kfac" if is_slow and not only_head else None

    def _report(self, callback: Callback, standing: Standing, result: Result) -> object:
        """Its snapshot holds no objective, and so none of the device's memory."""
        model = partial(_model_at, self._model, self._stage.tail, result.theta, result)
        fitted_with = self._fitted_with
        f = self._stage.objective
        if f.net is not self._model.network:
            with f.active():
                result = replace(result, theta=f.device.asarray(model().theta))
        so_far = FitResult(**vars(result), snapshot=lambda: fitted_with(model()), standing=standing)
        with progress.uncounted():
            return callback(so_far)

    def _problems(self, state: State, best: Array) -> list[Warning]:
        problems: list[Warning] = []
        if state.history and state.status not in ("stopped", "non_finite", "diverged"):
            C = self._stage.objective.C
            judge = self._stage.training._replace(coding=Coding.of(self._model))
            if finding := diagnosis.finding(judge, best, self._data.ranks, C):
                problems.append(UserWarning(finding))
        if state.status == UNCHANGED:
            problems.append(
                UserWarning(
                    "training did not lower the error on held-out images, so the weights stay as "
                    "they were; give more new images, or name a solver to train regardless"
                )
            )
        if failure := _FAILURES.get(state.status):
            ending = f"training ended after {len(state.history)} iterations"
            problems.append(RuntimeWarning(f"{ending}, with the last good weights: {failure}"))
        return problems

    def run(self, callback: Callback | None) -> Model:
        data = self._data
        f = self._stage.objective
        solver = data.ranks.agree("the solver", self._recipe.solver)
        with progress.job("training", self._faster_solver()):
            state, best = self._begin()
            if self._model.record.kept_share == 0:
                state.status = UNCHANGED
            elif state.status == UNCHANGED:  # it resumes, now with a solver or a length
                state.status = RUNNING
            before = state.theta
            for _ in solver.advance(f, state, self._recipe.seed):
                standing = self._standing(state.theta)
                if self._is_best(state, standing):
                    best = self._kept(best, before, state.theta)
                before = state.theta
                if data.checkpoint:
                    data.checkpoint.save(
                        partial(_model_at, self._model, self._stage.tail, best, state),
                        state,
                        f.device,
                    )
                self._show(state, standing)
                state.report(partial(self._report, callback, standing) if callback else None, f)
        best = solver.finished(f, state, best, self._recipe.seed)
        record = checking.checked(data, self._stage, self._model.record, state, best)
        self._model = replace(self._model, record=record)
        for problem in self._problems(state, best):
            if data.ranks.rank == 0:
                warnings.warn(problem, stacklevel=4)
        self._record(warm_start_state=solver.warm_start_state(state))
        model = _model_at(self._model, self._stage.tail, best, state)
        if data.checkpoint is None or state.status == "stopped":
            return model
        data.checkpoint.mark_the_end(state.status)
        can_go_on = solver.resumes_from_theta and state.status in solver.limits
        last = {"theta": state.theta} if can_go_on and best is not state.theta else {}
        run = data.checkpoint.run(state, last, f.device)
        return replace(model, run=run._replace(is_final=True))
