"""The epoch loop of the solvers that step on mini-batches."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..support import checks, progress
from ..support.arrays import Array
from .base import Iteration, Solver, State
from .problem import Batch, Problem

# How many times its start, or 1 if that is more, the objective may be after an epoch, and after the
# last one. Runs do recover from less than the first.
_BLOWN_UP = 1e6
_ENDED_WORSE = 10.0


@dataclass
class MinibatchState(State):
    start: float | None = None  # the objective of the first batch, before any step
    last_good: Array = None  # θ, while the objective is far above its start


S = TypeVar("S", bound=MinibatchState)


class Turn(NamedTuple):
    """A step's place in its run."""

    images: int
    step: int  # from 0, over all epochs
    steps: int
    rng: np.random.Generator


class Stepper(NamedTuple):
    """How a solver steps on a batch's gradient. None of it waits for the device but `size`."""

    rates: Callable[[Turn], list[float]]  # the numbers that differ from step to step
    apply: Callable[[Array, Array], None]  # changes θ in place, by a gradient and a column of rates
    size: Callable[[list[float]], float]  # of the step just taken at those rates


class MinibatchSolver(Solver[S]):
    takes_batches = True

    def check(self) -> None:
        checks.integer("batch_size", self.setting("batch_size"), 1)
        checks.integer("epochs", self.setting("epochs"), 0)

    @property
    def iterations(self) -> int:
        return int(self.setting("epochs"))

    @property
    def images_a_step(self) -> int:
        return int(self.setting("batch_size"))

    def first_batch(self, images: int) -> int:
        return min(self.images_a_step, images)

    def _reported_damping(self) -> float | None:
        return None

    @abstractmethod
    def _stepper(self, f: Problem, state: S) -> Stepper: ...

    def start(self, f: Problem, theta: Array, seed: int) -> S:
        f.check_batch(self.images_a_step)
        return super().start(f, theta, seed)

    def _iterate(self, f: Problem, state: S, rng: np.random.Generator) -> Iteration | None:
        return self._epoch(f, state, rng, np.arange(f.count))

    def _steps(
        self, f: Problem, state: S, rng: np.random.Generator, order: np.ndarray, value: Array
    ) -> tuple[Array, Callable[[], float]]:
        """Returns the last gradient, and what gives the last step's size. The memory of the
        repeated step is freed on return."""
        epoch = len(state.history)
        per_epoch = math.ceil(len(order) / self.images_a_step)
        stepper = self._stepper(f, state)

        @f.function.repeated
        def step(batch: Batch, rates: Array) -> Array:
            gradient = f.function.gradient(value, state.theta, batch)
            stepper.apply(gradient, rates)
            return gradient

        for done, batch in enumerate(
            f.source.batches(order, self.images_a_step, epoch, rng.spawn(1)[0])
        ):
            gradient = None  # so that two are never held
            turn = Turn(batch.images, epoch * per_epoch + done, self.iterations * per_epoch, rng)
            with progress.uncounted():
                rates = stepper.rates(turn)
            with progress.counted_as(batch.images):
                gradient = step(batch, np.array(rates, np.float64)[:, None])
        return gradient, partial(stepper.size, rates)

    def _epoch(
        self, f: Problem, state: S, rng: np.random.Generator, images: np.ndarray
    ) -> Iteration | None:
        epoch = len(state.history)
        order = f.source.epoch_order(images, self.images_a_step, rng)
        first = order[: self.images_a_step]
        value = f.function.new_value()
        if state.start is None:
            with progress.uncounted():
                state.start = f.batch_value(state.theta, first)
        last_good = state.theta if state.last_good is None else state.last_good
        state.theta = f.algebra.copy(state.theta)
        gradient, step_size = self._steps(f, state, rng, order, value)
        norm2, length2 = f.algebra.dots((gradient, gradient), (state.theta, state.theta))
        del gradient  # it may keep all of a graph's memory alive
        mean = f.function.read_value(value)
        with progress.uncounted():
            growth = f.batch_value(state.theta, first) / max(state.start, 1.0)
        finite = math.isfinite(mean + norm2 + length2 + growth)
        if not finite or growth > (_BLOWN_UP if epoch + 1 < self.iterations else _ENDED_WORSE):
            state.theta = last_good
            state.status = "diverged" if finite else "non_finite"
            return None
        state.last_good = last_good if growth > _ENDED_WORSE else None
        state.value = mean
        return Iteration(
            epoch + 1, mean, math.sqrt(norm2), step_size(), damping=self._reported_damping()
        )
