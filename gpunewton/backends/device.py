"""Where a backend computes: its arrays, memory, linear algebra and clock.

What it does for a node of a network is in operations.py.
"""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..data.preprocessing import stretched_sum
from ..data.sources import on_host
from ..nn.network import Network
from ..nn.nodes import Node
from ..support import machine, profiling
from ..support.arrays import Array, row_major, to_host
from ..support.profiling import Peak
from ..support.threads import one_blas_thread
from .algebra import Algebra
from .ends import Ends
from .fold_kernels import Fold, FoldKernels
from .ledger import Ledger
from .operations import GradientSum, NodeWeights, Operation

T = TypeVar("T")


class BackendUnavailable(OSError):
    """A backend cannot run on this machine. The message says why, and what to install."""


class BackendBroken(BackendUnavailable):
    """The hardware is there, but does not work."""


@dataclass
class Seat:
    """A process's place among the ranks of its machine."""

    local_rank: int = 0
    local_size: int = 1
    ranks_on_gpu: int = 1


class Working(NamedTuple):
    """The bytes that a pass takes while it runs."""

    fixed: int
    per_image: int  # of the chunk
    per_thread: int = 0


@contextmanager
def _computing() -> Iterator[None]:
    """Overflow is no warning here: solvers look for non-finite values."""
    with np.errstate(all="ignore"), one_blas_thread():
        yield


class Device(ABC):
    name: str
    index: int | None = None  # of a GPU
    xp: Any = np
    algebra: Algebra
    chunk_bytes = 2**26  # working memory past which larger chunks gain nothing
    mixes = True  # whether it has kernels for pools and additions by themselves
    keeps_patches = False  # whether storing the sample's patches beats rebuilding them
    reports_shortage = False  # whether too large an array raises, where a host may kill instead
    tunes = False  # whether it chooses kernels by timing them
    scratch_share = 0.0  # of a memory limit, for partial sums and the libraries' workspaces
    multiply_adds_per_byte: float  # of a dense convolution, in the time a Jacobian byte is read
    tuning: str | None = None  # in place of GPUNEWTON_TUNE
    precision = "full"  # or "auto", which lets a GPU round a wide layer's factors to float16
    memory_limit = math.inf  # the user's, in bytes
    thread_bytes = math.inf  # for all threads' working memory; fewer run if they do not fit

    def __init__(self, dtype: np.dtype, seat: Seat) -> None:
        self.dtype, self.seat = dtype, seat
        self.ledger = Ledger()
        # The kernels that were chosen by timing. Later compilations take them again.
        self.choices: dict[str, str] = {}
        self._peak: Peak | None = None

    @abstractmethod
    def describe(self) -> str:
        """The hardware and tools in use, in a few words."""

    def versions(self) -> dict[str, Any]:
        """Of what it runs on, for a report of a bug."""
        return {}

    @property
    def threads(self) -> int:
        return machine.thread_count(self.seat.local_size)

    # Arrays and memory

    def identity(self) -> object:
        """The same for the ranks of a machine that compute on one GPU; None for the host."""
        return None

    def asarray(self, values: Array, dtype: DTypeLike | None = None) -> Array:
        """A contiguous array of this device, by default of its float type."""
        return row_major(to_host(values), dtype or self.dtype)

    def holds(self, array: Array) -> bool:
        """Whether its kernels can read the array where it is."""
        return True

    def place(self, images: Array, limit: float) -> Array:
        """The images where chunks are best taken from, using at most `limit` new bytes."""
        return on_host(images)

    def stretched_sum(self, images: Array, weights: np.ndarray | None) -> np.ndarray:
        """As in data/preprocessing.py."""
        return stretched_sum(images, weights)

    def memory_in_use(self) -> int:
        """By this process."""
        return machine.resident_memory()

    def memory_budget(self) -> int:
        """The bytes that a run may plan to allocate."""
        return int(0.6 * machine.host_memory() / self.seat.local_size)

    def release_idle_memory(self) -> None:  # noqa: B027
        """Gives back what is only kept for later allocations."""

    def working_memory(self, operations: Sequence[Operation], temporaries: int) -> Working:
        """For a pass whose temporaries take so many bytes an image."""
        return Working(0, temporaries)

    # Networks

    @abstractmethod
    def compile(self, nodes: Sequence[Node], frozen: int, classes: int) -> list[Operation]:
        """The first `frozen` nodes are asked for no derivative."""

    def foresee(  # noqa: B027
        self,
        net: Network,
        nodes: int | None,
        frozen: int | None,
        pixels: np.dtype,
        in_training: Network | None = None,
    ) -> None:
        """A job is about to run parts of this network, as `fuse` takes it, on such pixels, and
        perhaps of its form `in_training` too. A device may compile for all of it at once."""

    def fold_kernels(self, folds: Sequence[Fold]) -> FoldKernels:
        return FoldKernels(folds)

    def weights(self, operations: Sequence[Operation], folded: Array) -> list[NodeWeights]:
        """Each operation's part of the folded weights, or of a direction among them."""
        return [each.weights(folded) for each in operations]

    def ends(self) -> Ends:
        return Ends(self.dtype)

    def new_sum(self, operations: Sequence[Operation], size: int) -> GradientSum:
        """Zeros for weight gradients to add to."""
        return self.algebra.zeros(size)

    def part_of_sum(self, total: GradientSum, operation: Operation) -> Array:
        """A view of it, laid out as the folded weights are, for an operation that is not fused."""
        return operation.node.part_of(total)

    def finish_sum(self, total: GradientSum) -> Array:
        """The sum, laid out as the folded weights are. It holds anything for other nodes."""
        return total

    # Running

    def active(self) -> AbstractContextManager[None]:
        """Wraps all work."""
        return _computing()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        with self.active(), profiling.phase(name):
            yield

    def run(self, chunk_pass: Callable[..., T], *arguments: Array) -> T:
        """Calls a function that chains operations over one chunk.

        A device may defer them and fuse them, so the function must not look into their results.
        Only those that it returns, in any nest of lists and tuples, become arrays.
        """
        return chunk_pass(*arguments)

    def result(self, *shape: int) -> Array:
        """Room for what an operation is about to compute."""
        return self.algebra.empty(*shape)

    def call(self, node: Node, name: str, function: Callable[..., None], *operands: Array) -> None:
        """Runs a plain node's array code, once the results among its operands are arrays."""
        with self.timed(node, name, 0, 0):
            function(*operands)

    def runs_users_code(self) -> None:  # noqa: B027
        """The step that is under way must be run each time, and not be replayed."""

    def repeated(self, step: Callable[..., T], room: float) -> Callable[..., T]:
        """For a function that is called often, with NumPy arrays in nests of tuples.

        It gets them as this device's arrays. It must keep its state in arrays and update them in
        place, since a device may repeat its work without calling it again. To do so it may hold
        `room` bytes between the calls.
        """
        return step

    def graph_counts(self) -> dict[str, int]:
        """How many steps this process has "built" as graphs, "replayed" and "given up"."""
        return {}

    # Profiling

    def mark(self) -> Any:
        return time.perf_counter()

    def seconds_between(self, start: Any, end: Any) -> float:
        return float(end - start)

    def timed(
        self, node: Node | None, kernel: str, flops: int, traffic: int
    ) -> AbstractContextManager[None]:
        recording = profiling.current()
        if recording is None:
            return nullcontext()
        return recording.timing(self, node.name if node else "", kernel, flops, traffic)

    def peak(self) -> Peak:
        if self._peak is None:
            with profiling.paused(), self.active():
                self._peak = self._measure_peak()
        return self._peak

    @abstractmethod
    def _measure_peak(self) -> Peak: ...
