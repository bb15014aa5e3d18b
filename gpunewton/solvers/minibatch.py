"""The epoch loop of the solvers that step on mini-batches."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..support import checks, progress
from ..support.arrays import Array
from .base import Iteration, Solver, State
from .problem import Problem

# How many times its start, or 1 if that is more, the objective may be after an epoch, and after the
# last one. Runs do recover from less than the first.
_BLOWN_UP, _ENDED_WORSE = 1e6, 10.0
_LAST_GOOD = "last good theta"


class Turn(NamedTuple):
    """A step's place in its run."""

    images: int
    step: int  # from 0, over all epochs
    steps: int
    rng: np.random.Generator


class Update(NamedTuple):
    """How a solver steps through one epoch. None of it waits for the device but `size`."""

    rates: Callable[[Turn], list[float]]  # the numbers that differ from step to step
    apply: Callable[[Array, Array], None]  # a gradient and those numbers, to θ in place
    size: Callable[[list[float]], float] = lambda rates: rates[0]  # of the step just taken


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
    def _update(self, f: Problem, state: State) -> Update: ...

    def _iterate(self, f: Problem, state: State, rng: np.random.Generator) -> Iteration | None:
        return self._epoch(f, state, rng, np.arange(f.count))

    def _epoch(
        self, f: Problem, state: State, rng: np.random.Generator, images: np.ndarray
    ) -> Iteration | None:
        order, epoch = f.epoch_order(images, self.batch_size, rng), len(state.history)
        first, value, per_epoch = (
            order[: self.batch_size],
            f.new_value(),
            -(-len(order) // self.batch_size),
        )
        if "start" not in state.numbers:
            with progress.part(0, 0):
                state.numbers["start"] = f.batch_value(state.theta, first)
        last_good = state.arrays.get(_LAST_GOOD, state.theta)
        state.theta = f.algebra.copy(state.theta)
        update = self._update(f, state)

        @f.repeated
        def step(batch: Any, rates: Array) -> Array:
            gradient = f.batch_gradient(value, state.theta, batch)
            update.apply(gradient, rates)
            return gradient

        for done, batch in enumerate(f.batches(order, self.batch_size, epoch, rng.spawn(1)[0])):
            size, gradient = min(self.batch_size, len(order) - done * self.batch_size), None
            with progress.part(done / per_epoch, done / per_epoch):
                rates = update.rates(
                    Turn(size, epoch * per_epoch + done, self.epochs * per_epoch, rng)
                )
            with progress.part(done / per_epoch, (done + 1) / per_epoch):
                gradient = step(batch, np.array(rates, np.float64))
        norm2, length2 = f.algebra.dots((gradient, gradient), (state.theta, state.theta))
        mean = f.read_value(value)
        with progress.part(1, 1):
            growth = f.batch_value(state.theta, first) / max(state.numbers["start"], 1.0)
        finite = math.isfinite(mean + norm2 + length2 + growth)
        if not finite or growth > (_BLOWN_UP if epoch + 1 < self.epochs else _ENDED_WORSE):
            state.theta, state.status = last_good, "diverged" if finite else "non_finite"
            return None
        state.arrays.pop(_LAST_GOOD, None)
        if growth > _ENDED_WORSE:
            state.arrays[_LAST_GOOD] = last_good
        state.value = mean
        return Iteration(
            epoch + 1, mean, math.sqrt(norm2), update.size(rates), damping=self._reported_damping()
        )

    def _final_value(self, f: Problem, state: State) -> float:
        return f.value(state.theta)
