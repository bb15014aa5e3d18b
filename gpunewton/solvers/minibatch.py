"""The epoch loop of the solvers that step on mini-batches."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.objective import Objective
from ..support import checks
from ..support.arrays import Array, spans
from .base import Iteration, Solver, State

# How many times its start, or 1 if that is more, the objective may be after an epoch, and after the
# last one. Runs do recover from less than the first.
_BLOWN_UP, _ENDED_WORSE = 1e6, 10.0
_LAST_GOOD = "last good theta"


class Batch(NamedTuple):
    gradient: Array
    images: int
    step: int  # from 0, over all epochs
    steps: int
    rng: np.random.Generator


class MinibatchSolver(Solver):
    batch_size: int
    epochs: int

    def check(self) -> None:
        checks.integer("batch_size", self.batch_size, 1)
        checks.integer("epochs", self.epochs, 0)

    @property
    def iterations(self) -> int:
        return self.epochs

    def _reported_damping(self) -> float | None:
        return None

    @abstractmethod
    def _step(self, f: Objective, state: State, batch: Batch) -> Callable[[], float]:
        """Changes θ in place without waiting for the device. The result gives the step's size."""

    def _iterate(self, f: Objective, state: State, rng: np.random.Generator) -> Iteration | None:
        return self._epoch(f, state, rng, np.arange(f.count))

    def _epoch(
        self, f: Objective, state: State, rng: np.random.Generator, images: np.ndarray
    ) -> Iteration | None:
        order, epoch = rng.permutation(images), len(state.history)
        batches, value = spans(len(order), self.batch_size), f.new_value()
        if "start" not in state.numbers:
            state.numbers["start"] = f.batch_value(state.theta, order[batches[0]])
        last_good, state.theta = (
            state.arrays.get(_LAST_GOOD, state.theta),
            f.algebra.copy(state.theta),
        )
        for step, span in enumerate(batches, epoch * len(batches)):
            rows = order[span]
            gradient = f.add_estimate(value, state.theta, rows, len(rows) / len(order))
            size = self._step(
                f, state, Batch(gradient, len(rows), step, self.epochs * len(batches), rng)
            )
        norm2, length2 = f.algebra.dots((gradient, gradient), (state.theta, state.theta))
        mean = f.read_value(value)
        growth = f.batch_value(state.theta, order[batches[0]]) / max(state.numbers["start"], 1.0)
        finite = math.isfinite(mean + norm2 + length2 + growth)
        if not finite or growth > (_BLOWN_UP if epoch + 1 < self.epochs else _ENDED_WORSE):
            state.theta, state.status = last_good, "diverged" if finite else "non_finite"
            return None
        state.arrays.pop(_LAST_GOOD, None)
        if growth > _ENDED_WORSE:
            state.arrays[_LAST_GOOD] = last_good
        state.value = mean
        return Iteration(
            epoch + 1, mean, math.sqrt(norm2), size(), damping=self._reported_damping()
        )

    def _final_value(self, f: Objective, state: State) -> float:
        return f.value(state.theta)
