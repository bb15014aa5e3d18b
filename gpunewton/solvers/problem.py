"""What solvers know of the function that they minimise, as one protocol for each need.

`gpunewton.Objective` meets them all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

import numpy as np

from ..support.arrays import Array
from ..support.vectors import Vectors

T = TypeVar("T")


class Function(Protocol):
    """A mean over `count` examples, plus weight_decay·θᵀθ/2."""

    count: int
    weight_decay: float
    first_trained: int  # the parameters before it are frozen

    @property
    def algebra(self) -> Vectors: ...
    def vector(self, name: str, values: Any) -> Array: ...
    def value(self, theta: Array) -> float: ...
    def value_and_gradient(self, theta: Array) -> tuple[float, Array]: ...


class Host(Protocol):
    """Where a run takes place."""

    def admit(self, solver: Any, seed: object) -> int:
        """Makes room for the solver, and returns the seed, or for None one that it drew."""

    def active(self) -> AbstractContextManager[None]:
        """Wraps all work on vectors."""

    def repeated(self, step: Callable[..., T]) -> Callable[..., T]:
        """For a function of batches and NumPy arrays that changes its other arrays only in place.

        Its work may then be repeated without calling it again.
        """

    def any_says(self, ask: Callable[[], object]) -> bool:
        """Where the problem is spread over processes, all get one answer."""

    def total(self, own: T) -> T:
        """The sum over those processes."""


class Curvature(Protocol):
    def __matmul__(self, v: Array) -> Array: ...
    def dense_inverse(self, damping: float) -> Callable[[Array], Array]: ...


class HasCurvature(Protocol):
    def gauss_newton(self, theta: Array, sample: np.ndarray, jacobian: str) -> Curvature: ...
    def batch_gauss_newton(self, theta: Array, batch: Any) -> Curvature: ...
    def curvature_along(self, theta: Array, direction: Array, images: np.ndarray) -> float: ...
    def batch_curvature(self, theta: Array, direction: Array, batch: Any) -> Array: ...


class Preconditioner(Protocol):
    def refresh(
        self, theta: Array, rng: np.random.Generator, damping: float, memory: float = 0.0
    ) -> None: ...
    def solve(self, theta: Array, vector: Array) -> Array: ...


class HasFactors(Protocol):
    def kronecker(self, arrays: dict[str, Array], kind: str) -> Preconditioner:
        """Over "patches" or "centred". It keeps its state in `arrays`."""


class HasBatches(Protocol):
    """A batch is the problem's own. It adds its `share` to a value, which is two tallies: this
    process's part of the loss, and the penalty."""

    def epoch_order(
        self, images: np.ndarray, batch_size: int, rng: np.random.Generator
    ) -> np.ndarray: ...
    def batches(
        self, order: np.ndarray, size: int, epoch: int, rng: np.random.Generator
    ) -> Iterator[Any]: ...
    def new_value(self) -> Array: ...
    def batch_gradient(self, value: Array, theta: Array, batch: Any) -> Array: ...
    def read_value(self, tallies: Array) -> float: ...
    def batch_value(self, theta: Array, images: np.ndarray) -> float: ...
    def sample_gradient(self, theta: Array, images: np.ndarray) -> Array: ...


class HasFolds(Protocol):
    def folds(self, count: int, seed: int) -> list[np.ndarray]: ...
    def merit(self, theta: Array, images: np.ndarray) -> float: ...


class Problem(Function, Host, Protocol):
    """What every solver needs."""


class NewtonProblem(Problem, HasCurvature, HasFactors, Protocol): ...


class BatchProblem(Problem, HasBatches, Protocol): ...


class TunableProblem(BatchProblem, HasFolds, Protocol): ...


class FactoredProblem(BatchProblem, HasCurvature, HasFactors, Protocol): ...
