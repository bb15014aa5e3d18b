"""What solvers know of what they minimise. `gpunewton.Objective` is such a `Problem`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from ..support.arrays import Array
from ..support.vectors import Vectors

T = TypeVar("T")
Batch: TypeAlias = Any  # the source's own, with its number of `images` and its `share` of a value


class Function(Protocol):
    """Of θ and a batch, as in engine/function.py."""

    def new_value(self) -> Array: ...
    def read_value(self, tallies: Array) -> float: ...
    def gradient(self, value: Array, theta: Array, batch: Batch) -> Array: ...
    def curvature_along(self, theta: Array, direction: Array, batch: Batch) -> Array: ...
    def repeated(self, step: Callable[..., T]) -> Callable[..., T]:
        """For a function of batches and NumPy arrays that changes its other arrays only in place.
        Its work may then be repeated without calling it again."""


class Source(Protocol):
    """Of batches, as in engine/source.py."""

    def draw(self, count: int, rng: np.random.Generator) -> Any: ...
    def whole_groups(self, images: int) -> int: ...
    def folds(self, count: int, seed: int) -> list[np.ndarray]: ...
    def epoch_order(
        self, indices: np.ndarray, batch_size: int, rng: np.random.Generator
    ) -> np.ndarray: ...
    def batches(
        self, order: np.ndarray, size: int, epoch: int, rng: np.random.Generator
    ) -> Iterator[Batch]: ...


class Penalty(Protocol):
    weight_decay: float
    trained: slice  # of θ


class Peers(Protocol):
    """The processes that a problem is spread over. All get one answer."""

    def any_says(self, ask: Callable[[], object]) -> bool: ...
    def total(self, count: Any) -> Any: ...


class Curvature(Protocol):
    def __matmul__(self, v: Array) -> Array: ...
    def dense_inverse(self, damping: float) -> Callable[[Array], Array]: ...


class Preconditioner(Protocol):
    def solve(self, theta: Array, vector: Array) -> Array: ...
    def refresh(
        self, theta: Array, rng: np.random.Generator, damping: float, memory: float = 0.0
    ) -> None: ...


class Problem(Protocol):
    """The function's mean over the source's `count` examples. All work on vectors is `active`."""

    count: int

    @property
    def function(self) -> Function: ...
    @property
    def source(self) -> Source: ...
    @property
    def penalty(self) -> Penalty: ...
    @property
    def ranks(self) -> Peers: ...
    @property
    def algebra(self) -> Vectors: ...
    def active(self) -> AbstractContextManager[None]: ...
    def vector(self, name: str, values: Any) -> Array: ...
    def value(self, theta: Array) -> float: ...
    def batch_value(self, theta: Array, indices: np.ndarray) -> float: ...
    def value_and_gradient(self, theta: Array) -> tuple[float, Array]: ...
    def merit(self, theta: Array, indices: np.ndarray) -> float: ...
    def gauss_newton(self, theta: Array, sample: np.ndarray, jacobian: str) -> Curvature: ...
    def batch_gauss_newton(self, theta: Array, batch: Batch) -> Curvature: ...
    def kronecker(self, arrays: dict[str, Array], kind: str) -> Preconditioner:
        """Over "patches" or "centred". It keeps its state in `arrays`."""

    def on_batches(self) -> Problem:
        """As a solver on batches sees it: batch normalisation then follows the images at hand."""

    def measure_what_is_fresh(self, theta: Array, rng: np.random.Generator) -> None: ...
    def measure_statistics(self, theta: Array, rng: np.random.Generator) -> None: ...
    def admit(self, solver: Any, seed: object) -> int:
        """Makes room for the solver, and returns the seed, or for None one that it drew."""
