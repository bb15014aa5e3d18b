"""Stochastic gradient with momentum, as the paper runs it for comparison."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..support import checks, progress
from ..support.arrays import Array
from ..support.formulas import Number, Rule, Tally, Vector
from .minibatch import MinibatchSolver, MinibatchState, Stepper, Turn
from .problem import Problem

RATES = (0.003, 0.001, 0.0003, 0.0001)
FOLDS = 5


@Rule
def momentum_step(
    theta: Vector, velocity: Vector, gradient: Vector, rate: Tally, momentum: Number
) -> tuple[Vector, ...]:
    velocity = momentum * velocity - rate * gradient
    return theta + velocity, velocity


@dataclass
class SGDState(MinibatchState):
    lr: float = 0.0
    velocity: Array = None


@dataclass
class SGD(MinibatchSolver[SGDState]):
    """Stochastic gradient with `momentum`, at the rate lr / (1 + decay·step).

    It makes `epochs` passes over the images, in batches of `batch_size`. With `lr=None` the rate
    is chosen as in the paper, by stratified five-fold cross-validation, which costs sixteen times
    the final run.
    """

    name = "sgd"
    extends_by = ("epochs",)
    state_type = SGDState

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

    @property
    def memory_needs(self) -> tuple[int, str | None]:
        return 7, None

    def _workload(self, images: int) -> tuple[int, int]:
        trials = 0 if self.lr else len(RATES) * (FOLDS - 1)
        return trials * self.epochs * images, images

    def _prepare(self, f: Problem, state: SGDState, seed: int) -> None:
        state.lr = float(self.lr or self._cross_validate(f, state.theta, seed))
        state.velocity = f.algebra.zeros(len(state.theta))

    def _cross_validate(self, f: Problem, theta: Array, seed: int) -> float:
        if f.count < FOLDS:
            raise ValueError(f"choosing lr takes {FOLDS} images or more, not {f.count}; give lr")
        folds = f.source.folds(FOLDS, seed)

        def merit(rate: float, held_out: np.ndarray) -> float:
            rest = np.setdiff1d(np.arange(f.count), held_out)
            state = SGDState(theta, lr=rate, velocity=f.algebra.zeros(len(theta)))
            for epoch in range(self.epochs):
                record = self._epoch(f, state, np.random.default_rng([seed, epoch + 1]), rest)
                if record is None:
                    return -math.inf
                state.history.append(record)
            with progress.uncounted():
                return f.merit(state.theta, held_out)

        return max(RATES, key=lambda rate: sum(merit(rate, fold) for fold in folds))

    def _stepper(self, f: Problem, state: SGDState) -> Stepper:
        def rates(turn: Turn) -> list[float]:
            return [state.lr / (1 + self.decay * turn.step)]

        def apply(gradient: Array, rates: Array) -> None:
            vectors = state.theta, state.velocity, gradient
            f.algebra.update(momentum_step, *vectors, rates[0], self.momentum)

        return Stepper(rates, apply, size=lambda rates: rates[0])
