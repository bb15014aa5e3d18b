"""The interface between the algorithm and the hardware.

Primitives take and return whole chunks, images first, and never need a value on the host.

* An activation or its tangent is (images, values), flattened as (height, width, channels).
* A cotangent is (images, rows, values): one row for a gradient, or else one a class.
* `choice` is int16 and shaped like the layer's output: the row-major place of each maximum in its
  pooling window, or DEAD where ReLU cut the unit off.
* Weights, patches, patterns, responses, stored Jacobians and sums are each backend's own. Patches
  stand for the paper's φ(pad(Z)), a pattern for P_pool, and responses for values on S.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..data.preprocessing import Preprocessing, stretched_sum
from ..engine.ranks import Team
from ..nn.losses import Loss
from ..nn.network import Stage
from ..support import machine, profiling
from ..support.arrays import Array, row_major, to_host
from ..support.profiling import Peak
from . import indices
from .algebra import Algebra

T = TypeVar("T")
DEAD = -1
Rows = slice | np.ndarray


class BackendUnavailable(OSError):
    """A backend cannot run on this machine. The message says why, and what to install."""


class BackendBroken(BackendUnavailable):
    """The hardware is there, but does not work."""


class Footprint(NamedTuple):
    """The bytes that one image takes in one layer."""

    patches: int  # beyond the input itself
    pattern: int  # beyond the choices themselves
    responses: int
    pooled_row: int  # of the Jacobian against the pooled output
    explicit_row: int  # of the Jacobian against the parameters


class Backend(ABC):
    name: str
    xp: Any = np
    chunk_bytes = 2**26  # working memory past which larger chunks gain nothing
    keeps_patches = False  # whether storing the sample's patches beats rebuilding them
    multiply_adds_per_byte: float  # of a dense convolution, in the time a Jacobian byte is read

    def __init__(self, dtype: np.dtype, ranks_here: int = 1) -> None:
        self.dtype = dtype
        self.ranks_here = ranks_here  # on this machine
        self.algebra = Algebra(dtype)
        self._peak: Peak | None = None

    @abstractmethod
    def describe(self) -> str:
        """The hardware and tools in use, in a few words."""

    def versions(self) -> dict[str, Any]:
        """Of what it runs on, for a report of a bug."""
        return {}

    # Arrays and memory

    def share_memory(self, team: Team) -> None:  # noqa: B027
        """Learns how many ranks compute in the same memory. All ranks call it."""

    def memory_in_use(self) -> int:
        """By this process, in the memory that the backend computes in."""
        return machine.resident_memory()

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        """A contiguous array of this backend, by default of its float type."""
        return row_major(to_host(values), dtype or self.dtype)

    def place(self, images: Array, limit: float) -> Array:
        """The images where chunks are best taken from, using at most `limit` new bytes."""
        return to_host(images)

    def bytes_held(self, placed: Array) -> int:
        """What a copy made by `place` takes of the memory that chunks need."""
        return 0

    def linear_operator(self, shape: tuple[int, int], multiply: Callable[[Array], Array]) -> Any:
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(shape, matvec=multiply, rmatvec=multiply, dtype=self.dtype)

    def stretched_sum(self, images: Array) -> np.ndarray:
        """As in preprocessing.py."""
        return stretched_sum(to_host(images))

    def memory_budget(self) -> int:
        """The bytes that a run may plan to allocate."""
        return int(0.6 * machine.host_memory() / self.ranks_here)

    @abstractmethod
    def footprint(self, stage: Stage) -> Footprint: ...

    def working_memory(self, stages: Sequence[Stage], temporaries: int) -> tuple[int, int]:
        """(bytes in all, bytes an image of the chunk) for a pass with such temporaries."""
        return 0, temporaries

    # Running

    def active(self) -> AbstractContextManager[Any]:
        """Wraps all work. Overflow is no warning here: solvers look for non-finite values."""
        return np.errstate(all="ignore")

    def solving(self) -> AbstractContextManager[Any]:
        """Wraps a solver's whole run."""
        return self.active()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        with self.active(), profiling.phase(name):
            yield

    def prepare(self, stages: Sequence[Stage]) -> None:  # noqa: B027
        """Compiles what these layers need."""

    def run(self, chunk_pass: Callable[..., T], *arguments: Any) -> T:
        """Calls a function that chains primitives over one chunk.

        A backend may defer the primitives and fuse them, so the function must not look into their
        results. Only those that it returns, in any nest of lists and tuples, become arrays.
        """
        return chunk_pass(*arguments)

    # Layer primitives

    @abstractmethod
    def weights(self, stage: Stage, theta: Array) -> Any:
        """The layer's part of θ, or of a direction."""

    def load(self, placed: Array, rows: Rows, preprocessing: Preprocessing) -> Array:
        """The network's input for these images."""
        chunk = placed[rows]
        return preprocessing.apply(chunk.reshape(len(chunk), -1), self.dtype)

    @abstractmethod
    def patches(self, stage: Stage, inputs: Array) -> Any: ...

    @abstractmethod
    def forward(self, stage: Stage, weights: Any, patches: Any) -> tuple[Array, Array]:
        """The layer's output and its choices."""

    @abstractmethod
    def pattern(self, stage: Stage, choice: Array) -> Any: ...

    @abstractmethod
    def tangent(
        self, stage: Stage, pattern: Any, direction: Any, patches: Any, weights: Any, moved: Any
    ) -> Array:
        """V·φ(Z) + v_b + W·φ(moved) at the choices. `moved`, the input's tangent, may be None."""

    @abstractmethod
    def scatter(self, stage: Stage, pattern: Any, cotangent: Array) -> Any:
        """A cotangent of the output, back through pooling and ReLU, as responses."""

    @abstractmethod
    def input_gradient(self, stage: Stage, pattern: Any, weights: Any, responses: Any) -> Array: ...

    @abstractmethod
    def new_sum(self, stages: Sequence[Stage]) -> Any:
        """Zeros for `weight_gradient` to add to."""

    @abstractmethod
    def weight_gradient(
        self, stage: Stage, pattern: Any, patches: Any, responses: Any, total: Any
    ) -> None: ...

    def finish_sum(self, stages: Sequence[Stage], total: Any) -> Array:
        """The sum, laid out as θ is."""
        return total

    def store_jacobian(self, stage: Stage, pattern: Any, cotangent: Array) -> Any:
        """∂z/∂(the layer's pooled output), as the Hadamard-sum reads it."""
        return cotangent

    @abstractmethod
    def hadamard(
        self, stage: Stage, pattern: Any, jacobian: Any, direction: Any, patches: Any, total: Array
    ) -> None:
        """Adds the layer's share of Jv to `total`, which is (images, classes)."""

    @abstractmethod
    def hadamard_transpose(self, stage: Stage, pattern: Any, jacobian: Any, weights: Array) -> Any:
        """The Jacobian's rows combined by (images, classes) `weights`, as responses."""

    @abstractmethod
    def explicit_jacobian(self, stage: Stage, pattern: Any, patches: Any, cotangent: Array) -> Any:
        """∂z/∂(the layer's parameters) for each image, from ∂z/∂(its pooled output)."""

    @abstractmethod
    def explicit_product(self, stage: Stage, jacobian: Any, direction: Any, total: Array) -> None:
        """As `hadamard`, for an explicit Jacobian."""

    @abstractmethod
    def explicit_transpose(self, stage: Stage, jacobian: Any, weights: Array, total: Any) -> None:
        """Adds an explicit Jacobian's rows, combined by `weights`, to a sum."""

    def stores_explicitly(self, stage: Stage) -> bool:
        """Whether a layer's Jacobian is better kept against its parameters than its output.

        Products then need no convolution at all, which is worth up to twice the memory. Early
        layers, with small filters on large images, take far less.
        """
        footprint = self.footprint(stage)
        return not stage.dense and footprint.explicit_row <= 2 * footprint.pooled_row

    def loss_derivative(self, loss: Loss, outputs: Array, labels: Array) -> Array:
        return loss.derivative(outputs, labels)

    def loss_curvature(self, loss: Loss, outputs: Array, tangent: Array) -> Array:
        return loss.curvature(outputs, tangent)

    def loss_root(self, loss: Loss, outputs: Array, noise: Array) -> Array:
        return loss.curvature_root(outputs, noise)

    def add_loss(
        self, tally: Array, loss: Loss, outputs: Array, labels: Array, scale: float
    ) -> None:
        tally += scale * loss.total(outputs, labels)

    def sample_patches(self, stage: Stage, inputs: Array, positions: np.ndarray) -> Array:
        """The patches at (images, draws) `positions`, each with a 1 appended."""
        pixels, area = indices.patch_pixels(stage)[positions], stage.height * stage.width
        zeros, ones = len(positions) * area + np.arange(2)
        rows = pixels + area * np.arange(len(positions))[:, None, None]
        rows[pixels == indices.PADDING] = zeros
        # The 1 comes from one more pixel, which saves a copy of all the patches.
        rows = np.pad(rows, ((0, 0), (0, 0), (0, 1)), constant_values=ones)
        constants = np.repeat(np.array([[0], [1]], self.dtype), stage.channels, axis=1)
        padded = np.concatenate([inputs.reshape(-1, stage.channels), constants])
        patches = np.take(padded, rows, axis=0).reshape(-1, stage.depth + stage.channels)
        return patches[:, : stage.depth + 1]

    def sample_responses(
        self, stage: Stage, cotangent: Array, choice: Array, positions: np.ndarray
    ) -> Array:
        """The pooled cotangent where a filter chose one of these positions, and zero elsewhere."""
        window, place = np.divmod(positions, stage.pool**2)
        rows = window + stage.windows * np.arange(len(window))[:, None]
        chosen = choice.reshape(-1, stage.filters)[rows] == place[..., None].astype(np.int16)
        return (cotangent.reshape(-1, stage.filters)[rows] * chosen).reshape(-1, stage.filters)

    # Profiling

    def mark(self) -> Any:
        return time.perf_counter()

    def seconds_between(self, start: Any, end: Any) -> float:
        return float(end - start)

    def timed(
        self, stage: Stage | None, kernel: str, flops: int, traffic: int
    ) -> AbstractContextManager[None]:
        recording = profiling.current()
        if recording is None:
            return nullcontext()
        return self._timed(recording, stage.name if stage else "", kernel, flops, traffic)

    @contextmanager
    def _timed(
        self, recording: profiling.Profile, layer: str, kernel: str, flops: int, traffic: int
    ) -> Iterator[None]:
        start = self.mark()
        yield
        recording.record(self, layer, kernel, start, self.mark(), flops, traffic)

    def peak(self) -> Peak:
        if self._peak is None:
            with profiling.paused(), self.active():
                self._peak = self._measure_peak()
        return self._peak

    @abstractmethod
    def _measure_peak(self) -> Peak: ...

    def _fastest(self, job: Callable[[], object], repeats: int = 5) -> float:
        times = []
        for _ in range(repeats):
            start = self.mark()
            job()
            times.append(self.seconds_between(start, self.mark()))
        return max(min(times), 1e-9)
