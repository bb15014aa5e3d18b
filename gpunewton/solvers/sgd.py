"""Stochastic gradient with momentum, as the paper runs it for comparison."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..support import checks, progress
from ..support.arrays import Array
from .base import State
from .minibatch import MinibatchSolver, Update
from .problem import Problem

RATES = (0.003, 0.001, 0.0003, 0.0001)
FOLDS = 5


@dataclass
class SGD(MinibatchSolver):
    """Steps at the rate lr / (1 + decay·step).

    With `lr=None` the rate is chosen as in the paper, by stratified five-fold cross-validation,
    which costs sixteen times the final run.
    """

    name = "sgd"
    extends_by = "epochs"

    lr: float | None = None
    momentum: float = 0.9
    decay: float = 1e-6
    batch_size: int = 128
    epochs: int = 10

    def check(self) -> None:
        super().check()
        if self.lr is not None:
            checks.number("lr", self.lr, "(0, inf)")
        checks.number("momentum", self.momentum, "[0, 1)")
        checks.number("decay", self.decay, "[0, inf)")

    def _begin(self, f: Problem, state: State, rate: float) -> State:
        state.numbers["lr"] = float(rate)
        state.arrays["velocity"] = f.algebra.zeros(len(state.theta))
        return state

    @property
    def memory_needs(self) -> tuple[int, str | None]:
        return 7, None

    @property
    def _cost_of_start(self) -> float:
        return 0 if self.lr else len(RATES) * (FOLDS - 1) * self.epochs

    def _prepare(self, f: Problem, state: State, seed: int) -> None:
        self._begin(f, state, self.lr or self._cross_validate(f, state, seed))

    def _cross_validate(self, f: Problem, start: State, seed: int) -> float:
        if f.count < FOLDS:
            raise ValueError(f"choosing lr takes {FOLDS} images or more, not {f.count}; give lr")
        folds = f.folds(FOLDS, seed)
        parts, done = len(RATES) * FOLDS * max(self.epochs, 1), itertools.count()

        def merit(rate: float, held_out: np.ndarray) -> float:
            rest, state = (
                np.setdiff1d(np.arange(f.count), held_out),
                self._begin(f, State(start.theta), rate),
            )
            for epoch in range(self.epochs):
                with progress.part((part := next(done)) / parts, (part + 1) / parts):
                    record = self._epoch(f, state, np.random.default_rng([seed, epoch + 1]), rest)
                if record is None:
                    return -math.inf
                state.history.append(record)
            with progress.part(0, 0):
                return f.merit(state.theta, held_out)

        return max(RATES, key=lambda rate: sum(merit(rate, fold) for fold in folds))

    def _update(self, f: Problem, state: State) -> Update:
        def apply(gradient: Array, rates: Array) -> None:
            f.algebra.momentum_step(
                state.theta, state.arrays["velocity"], gradient, self.momentum, rates
            )

        return Update(lambda turn: [state.numbers["lr"] / (1 + self.decay * turn.step)], apply)
