"""The epoch loop of the solvers that step on mini-batches."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import checks
from ..arrays import Array, spans
from ..objective import Objective
from .base import Iteration, Solver, State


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
        last_good, state.theta = state.theta, f.algebra.copy(state.theta)
        for step, span in enumerate(batches, epoch * len(batches)):
            rows = order[span]
            gradient = f.add_estimate(value, state.theta, rows, len(rows) / len(order))
            size = self._step(
                f, state, Batch(gradient, len(rows), step, self.epochs * len(batches), rng)
            )
        norm2, length2 = f.algebra.dots((gradient, gradient), (state.theta, state.theta))
        mean = f.read_value(value)
        if not math.isfinite(mean + norm2 + length2):
            state.theta, state.status = last_good, "non_finite"
            return None
        state.value = mean
        return Iteration(
            epoch + 1, mean, math.sqrt(norm2), size(), damping=self._reported_damping()
        )

    def _final_value(self, f: Objective, state: State) -> float:
        return f.value(state.theta)
