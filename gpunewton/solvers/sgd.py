"""Stochastic gradient with momentum, as the paper runs it for comparison."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.labels import stratified_order
from ..engine.objective import Objective
from ..support import checks
from .base import State
from .minibatch import Batch, MinibatchSolver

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

    def _begin(self, f: Objective, state: State, rate: float) -> State:
        state.numbers["lr"] = float(rate)
        state.arrays["velocity"] = f.algebra.zeros(len(state.theta))
        return state

    def _prepare(self, f: Objective, state: State, seed: int) -> None:
        self._begin(f, state, self.lr or self._cross_validate(f, state, seed))

    def _cross_validate(self, f: Objective, start: State, seed: int) -> float:
        if f.count < FOLDS:
            raise ValueError(f"choosing lr takes {FOLDS} images or more, not {f.count}; give lr")
        order = stratified_order(np.concatenate(f.team.gather(f.labels)), seed)

        def correct(rate: float, fold: int) -> int:
            held_out = order[fold::FOLDS]
            rest, state = np.setdiff1d(order, held_out), self._begin(f, State(start.theta), rate)
            for epoch in range(self.epochs):
                record = self._epoch(f, state, np.random.default_rng([seed, epoch + 1]), rest)
                if record is None:
                    return 0
                state.history.append(record)
            return sum(f.team.gather(f.count_correct(state.theta, f.labels, f.own_rows(held_out))))

        return max(RATES, key=lambda rate: sum(correct(rate, fold) for fold in range(FOLDS)))

    def _step(self, f: Objective, state: State, batch: Batch) -> Callable[[], float]:
        rate, velocity = (
            state.numbers["lr"] / (1 + self.decay * batch.step),
            state.arrays["velocity"],
        )
        f.algebra.momentum_step(state.theta, velocity, batch.gradient, self.momentum, rate)
        return lambda: rate
