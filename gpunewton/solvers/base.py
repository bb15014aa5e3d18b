"""What all solvers share: their state, their result, and the loop that drives them."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ..support import progress
from ..support.arrays import Array
from ..support.parameters import HasParams
from .problem import Problem

RUNNING = "running"


@dataclass(frozen=True)
class Iteration:
    """One Newton iteration, or one epoch. What does not apply to a solver is None."""

    iteration: int  # from 1
    value: float  # after the step; for an epoch, the mean over its batches
    gradient_norm: float  # before the step; for an epoch, that of its last batch
    step_size: float
    cg_iterations: int = 0
    damping: float | None = None  # that this iteration used
    ratio: float | None = None  # of the actual reduction to the predicted one
    seconds: float = 0.0  # that this iteration took
    validation_accuracy: float | None = None

    def __str__(self) -> str:
        parts = [f"iter {self.iteration:3d}", f"f {self.value:.6g}".ljust(12)]
        parts += [f"|g| {self.gradient_norm:.2e}", f"step {self.step_size:.3g}"]
        if self.ratio is not None:
            parts += [f"cg {self.cg_iterations:3d}", f"ratio {self.ratio:5.2f}"]
        if self.damping is not None:
            parts.append(f"damping {self.damping:.2e}")
        if self.validation_accuracy is not None:
            parts.append(f"valid {self.validation_accuracy:.2%}")
        return "  ".join([*parts, f"{self.seconds:.2f}s"])


@dataclass(frozen=True, eq=False)
class Result:
    """`theta` is the last good point. docs/api.md lists the values of `status`."""

    theta: Array
    value: float
    status: str
    history: list[Iteration]


@dataclass
class State:
    """All that a run needs to go on. Random numbers come from the seed and the iteration alone."""

    theta: Array
    value: float = math.nan
    status: str = RUNNING
    history: list[Iteration] = field(default_factory=list)
    arrays: dict[str, Array] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)

    def report(self, callback: Callable[[Result], object] | None, f: Problem) -> None:
        """Shows the run to `callback`, which may stop it."""
        so_far = Result(self.theta, self.value, self.status, list(self.history))
        if f.any_says(lambda: callback and callback(so_far)):
            self.status = "stopped"


class Solver(HasParams, ABC):
    name: ClassVar[str]
    default_loss: ClassVar[str] = "squared"
    default_C: ClassVar[float] = 0.01
    extends_by: ClassVar[str | None] = None  # the setting that a resumed run may raise
    resumes_from_theta: ClassVar[bool] = False  # whether its state needs no other array

    def __post_init__(self) -> None:
        self.check()

    @abstractmethod
    def check(self) -> None:
        """Raises a ValueError for a setting that is out of range."""

    @property
    @abstractmethod
    def iterations(self) -> int: ...

    @property
    @abstractmethod
    def memory_needs(self) -> tuple[int, str | None]:
        """How many vectors like θ it holds at once, and the kind of its Kronecker factors."""

    @property
    def _cost_of_start(self) -> float:
        """In iterations, for the estimate of the time left."""
        return 0.0

    def _stretch(self, start: float, end: float) -> AbstractContextManager[None]:
        before = self._cost_of_start
        whole = before + max(self.iterations, 1)
        return progress.part((before + start) / whole, (before + end) / whole)

    @abstractmethod
    def _prepare(self, f: Problem, state: State, seed: int) -> None: ...

    @abstractmethod
    def _iterate(self, f: Problem, state: State, rng: np.random.Generator) -> Iteration | None:
        """Moves `state` on, or sets its status and returns None. It never changes θ in place."""

    def _final_value(self, f: Problem, state: State) -> float:
        return state.value

    def start(self, f: Problem, theta: Any, seed: int) -> State:
        with f.active(), self._stretch(-self._cost_of_start, 0):
            state = State(f.algebra.copy(f.vector("theta", theta)))
            if not f.algebra.is_finite(state.theta):
                raise ValueError(f"theta has a value that is not finite in {state.theta.dtype}")
            self._prepare(f, state, seed)
        return state

    def advance(self, f: Problem, state: State, seed: int) -> Iterator[Iteration]:
        """Yields after each iteration, until `state` has a final status."""
        while state.status == RUNNING and len(state.history) < self.iterations:
            began = time.perf_counter()
            with f.active(), self._stretch(len(state.history), len(state.history) + 1):
                progress.reach(0)
                record = self._iterate(
                    f, state, np.random.default_rng([seed, len(state.history) + 1])
                )
            if record is not None:
                state.history.append(replace(record, seconds=time.perf_counter() - began))
                yield state.history[-1]
        if state.status == RUNNING:
            state.status = "max_iter"

    def minimize(
        self,
        f: Problem,
        theta: Any,
        seed: int | None = 0,
        callback: Callable[[Result], object] | None = None,
    ) -> Result:
        """Minimises `f` from `theta`.

        After each iteration `callback` gets the result so far, and stops the run by returning true.
        """
        self.check()
        seed = f.admit(self, seed)
        state = self.start(f, theta, seed)
        for _ in self.advance(f, state, seed):
            state.report(callback, f)
        return Result(state.theta, self._final_value(f, state), state.status, state.history)
