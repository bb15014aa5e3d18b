"""What all solvers share: their state, their result, and the loop that drives them."""

from __future__ import annotations

import copy
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from ..support import progress
from ..support.arrays import Array
from ..support.parameters import HasParams, is_auto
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
    steps: int | None = None  # of an epoch, where the solver chooses their number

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
    """All that a run needs to go on. Random numbers come from the seed and the iteration alone.

    Each solver adds fields: numbers, arrays, and dicts of arrays. A checkpoint has them by name.
    """

    theta: Array
    value: float = math.nan
    status: str = RUNNING
    history: list[Iteration] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return sum(record.seconds for record in self.history)

    def report(self, callback: Callable[[Result], object] | None, f: Problem) -> None:
        """Shows the run to `callback`, which may stop it."""
        so_far = Result(self.theta, self.value, self.status, list(self.history))
        if f.ranks.any_says(lambda: callback and callback(so_far)):
            self.status = "stopped"

    def stored(self) -> tuple[dict[str, float], dict[str, Array]]:
        """The solver's own numbers and arrays."""
        numbers: dict[str, float] = {}
        arrays: dict[str, Array] = {}
        for name in (each.name for each in fields(self)[len(fields(State)) :]):
            value = getattr(self, name)
            if isinstance(value, dict):
                arrays |= {f"{name}.{key}": array for key, array in value.items()}
            elif isinstance(value, int | float):
                numbers[name] = value
            elif value is not None:
                arrays[name] = value
        return numbers, arrays

    def restore(self, numbers: dict[str, float], arrays: dict[str, Array]) -> None:
        """From what `stored` gave."""
        known = {each.name for each in fields(self)}
        for key, value in (numbers | arrays).items():
            name, _, entry = key.partition(".")
            if name not in known:
                raise ValueError(f"it has a {name}, which its solver does not know")
            if entry:
                getattr(self, name)[entry] = value
            else:
                setattr(self, name, value)


S = TypeVar("S", bound=State)


class Solver(HasParams, ABC, Generic[S]):
    """A dataclass of settings. An estimator suits those that are "auto" to its data."""

    name: ClassVar[str]
    round: ClassVar[str] = "epoch"  # what a record of its history stands for
    usual: ClassVar[dict[str, Any]] = {}  # what "auto" means where nothing has filled it in
    default_loss: ClassVar[str] = "squared"
    default_C: ClassVar[float] = 0.01
    extends_by: ClassVar[tuple[str, ...]] = ()  # the settings that a resumed run may raise
    limits: ClassVar[tuple[str, ...]] = ("max_iter",)  # the statuses that those settings lead to
    resumes_from_theta: ClassVar[bool] = False  # whether it can go on with no other array
    takes_batches: ClassVar[bool] = False  # whose images may be augmented
    state_type: type[S]

    def __post_init__(self) -> None:
        self.check()

    def setting(self, name: str) -> Any:
        """The value that a run takes."""
        value = getattr(self, name)
        return self.usual.get(name, value) if is_auto(value) else value

    def filled(self, **values: object) -> Self:
        """A copy that has these values for the settings that are "auto"."""
        unset = {name: value for name, value in values.items() if is_auto(getattr(self, name))}
        return copy.copy(self).set_params(**unset)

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

    def _workload(self, images: int) -> tuple[int, int]:
        """How many images pass before the first iteration and in each, of a set of so many."""
        return 0, images

    def images_in_a_run(self, images: int) -> float:
        """About how many pass forward and back, on a set of so many."""
        first, each = self._workload(images)
        return first + self.iterations * each

    def _counted(self, f: Problem, done: int | None) -> AbstractContextManager[None]:
        """Wraps the iteration after those that are `done`, or for None the start."""
        first, each = self._workload(f.count)
        before, own = (0, first) if done is None else (first + done * each, each)
        progress.expect(first + self.iterations * each, before)
        return progress.counted_as(own)

    @abstractmethod
    def _prepare(self, f: Problem, state: S, seed: int) -> None: ...

    @abstractmethod
    def _iterate(self, f: Problem, state: S, rng: np.random.Generator) -> Iteration | None:
        """Moves `state` on, or sets its status and returns None. It never changes θ in place."""

    def _reached_limit(self, f: Problem, state: S) -> str | None:
        return "max_iter" if len(state.history) >= self.iterations else None

    def warm_start_state(self, state: S) -> dict[str, float]:
        """What a finished model keeps for a warm start."""
        return {}

    def inherit(self, state: S, earlier: dict[str, float]) -> None:
        """Takes that up, at the start of the next run."""

    def first_batch(self, images: int) -> int:
        """How many of a set's images its first step takes."""
        return images

    def _as_stepped_on(self, f: Problem) -> Problem:
        return f.on_batches(self.first_batch(f.count)) if self.takes_batches else f

    def start(self, f: Problem, theta: Any, seed: int) -> S:
        with f.active(), self._counted(f, None):
            state = self.state_type(f.algebra.copy(f.vector("theta", theta)))
            if not f.algebra.is_finite(state.theta):
                raise ValueError(f"theta has a value that is not finite in {state.theta.dtype}")
            stepped_on = self._as_stepped_on(f)  # first, so that measuring takes its groups
            f.measure_what_is_fresh(state.theta, np.random.default_rng([seed, 0, 1]))
            self._prepare(stepped_on, state, seed)
        return state

    def advance(self, f: Problem, state: S, seed: int) -> Iterator[Iteration]:
        """Yields after each iteration, until `state` has a final status."""
        stepped_on = self._as_stepped_on(f)
        while state.status == RUNNING:
            if limit := self._reached_limit(f, state):
                state.status = limit
                return
            began = time.perf_counter()
            done = len(state.history)
            with f.active(), self._counted(f, done):
                rng = np.random.default_rng([seed, done + 1])
                record = self._iterate(stepped_on, state, rng)
                if record is not None and self.takes_batches:
                    f.measure_statistics(state.theta, rng)
            if record is not None:
                state.history.append(replace(record, seconds=time.perf_counter() - began))
                yield state.history[-1]

    def finished(self, f: Problem, state: S, theta: Array, seed: int) -> Array:
        """What the run hands on, for a θ that it reached. A solver that is not on batches has held
        the statistics of batch normalisation fixed, and the weights have left them behind."""
        if self.takes_batches or not state.history:
            return theta
        return f.restated(theta, np.random.default_rng([seed, 0, 2]))

    def minimize(
        self,
        f: Problem,
        theta: Any,
        seed: int | None = 0,
        callback: Callable[[Result], object] | None = None,
    ) -> Result:
        """Minimises `f`, an `Objective`, from the weights `theta`, which are left as they are.

        `seed` decides all sampling, and None draws one. After each iteration `callback` gets the
        result so far, and stops the run by returning true. The result has `theta`, `value`,
        `status` and `history`. A setting that is "auto" has its value in the solver's `usual`.
        """
        self.check()
        seed = f.admit(self, seed)
        state = self.start(f, theta, seed)
        for _ in self.advance(f, state, seed):
            state.report(callback, f)
        theta = self.finished(f, state, state.theta, seed)
        # On batches, the state has only the mean value along the last epoch.
        value = f.value(theta) if self.takes_batches or theta is not state.theta else state.value
        return Result(theta, value, state.status, state.history)


AnySolver = Solver[Any]
