"""Records kernel calls over one chunk, for kernels/cpu/runner.c to run a few images at a time."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...support.threads import interruptibly
from .library import Kernel, Library, address, aligned_empty, round_up
from .planning import NO_BUFFER, Buffer, Kind, Plan, PlannedCall, plan
from .signatures import BY_KERNEL

_MOST_SLICES = 96
_LEAST_SLICE = 8  # images, unless fewer are this many multiply-adds in each call:
_SLICE_WORK = 3e7
_SHARED_WORK = 1e8  # multiply-adds an image, from which threads gain by sharing one
_LONG_WORK = 2e10  # and in all, which may take a good part of a second


class Deferred:
    """A result that has yet to be computed, images first."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.array: np.ndarray | None = None

    def __len__(self) -> int:
        return self.shape[0]


class Shared(NamedTuple):
    """An operand that every image reads."""

    array: np.ndarray


class Summed(NamedTuple):
    """A part of a total that every image adds to."""

    total: np.ndarray
    offset: int  # bytes


Operand = np.ndarray | Deferred | Shared | Summed | None


class RecordedCall(NamedTuple):
    layer: str
    kernel: Kernel
    operands: tuple[Operand, ...]


def bytes_per_image(operand: np.ndarray | Deferred) -> int:
    return math.prod(operand.shape[1:]) * operand.dtype.itemsize


def _buffer(operand: np.ndarray | Deferred | Shared | Summed) -> tuple[Buffer, int]:
    """And its array's address, or 0."""
    if isinstance(operand, Deferred):
        if operand.array is None:
            return Buffer(Kind.PRIVATE, bytes_per_image(operand)), 0
        return Buffer(Kind.RETURNED, bytes_per_image(operand)), address(operand.array)
    if isinstance(operand, Shared):
        return Buffer(Kind.SHARED, operand.array.nbytes), address(operand.array)
    if isinstance(operand, Summed):
        return Buffer(Kind.SUMMED, operand.offset), 0
    return Buffer(Kind.GIVEN, bytes_per_image(operand)), address(operand)


class Workspace:
    """A thread's memory for its runs, which it keeps between them."""

    def __init__(self) -> None:
        self.abandon()

    def abandon(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def take(self, size: int, exactly: bool) -> np.ndarray:
        if self._bytes.size < size or (exactly and self._bytes.size > 1.1 * size + 2**16):
            self.abandon()  # frees the old one first
            self._bytes = aligned_empty((size,), np.uint8)
        return self._bytes


class Crew(NamedTuple):
    """What a program is run with."""

    runner: Library
    threads: int
    workspace: Workspace
    thread_bytes: float = math.inf  # that all the threads' own memory may take


def replace_deferred(nest: Any, convert: Callable[[Deferred], Any]) -> Any:
    if isinstance(nest, Deferred):
        return convert(nest)
    if isinstance(nest, list | tuple):
        items = [replace_deferred(item, convert) for item in nest]
        return getattr(nest, "_make", type(nest))(items)
    return nest


def allocate(result: Deferred) -> np.ndarray:
    if result.array is None:
        result.array = aligned_empty(result.shape, result.dtype)
    return result.array


class Program:
    def __init__(self) -> None:
        self.steps: list[RecordedCall] = []
        self.images = 0
        self.together = False  # whether its kernels were built for threads that share each call
        self.group = 1  # images in a row that no tile may part
        self.work = self.largest_work = 0  # multiply-adds an image: of all calls, and of one
        self._total = np.empty(0)
        self._calls: list[PlannedCall] = []
        self._operands: list[np.ndarray | Deferred | Shared | Summed] = []
        self._numbers: dict[int, int] = {}  # each operand's place in that list, by its id

    def _number(self, operand: Operand, kernel: Kernel) -> int:
        if operand is None:
            return NO_BUFFER
        if id(operand) not in self._numbers:
            if isinstance(operand, Summed):
                self._total = operand.total
            elif not isinstance(operand, Shared):
                # C would read past a short array, or misread a strided one.
                self.images = self.images or len(operand)
                contiguous = isinstance(operand, Deferred) or operand.flags.c_contiguous
                if len(operand) != self.images or not contiguous:
                    raise RuntimeError(f"{kernel.name} was given an operand that does not fit")
            self._numbers[id(operand)] = len(self._operands)
            self._operands.append(operand)
        return self._numbers[id(operand)]

    def add(self, layer: str, kernel: Kernel, option: int, named: dict[str, Operand]) -> None:
        """An operand that is not named is null."""
        declared = BY_KERNEL[kernel.name].operands
        if unknown := named.keys() - declared:
            raise RuntimeError(f"{kernel.name} has no operand {unknown.pop()}")
        operands = tuple(map(named.get, declared))
        numbers = [self._number(operand, kernel) for operand in operands]
        self._calls.append(PlannedCall(kernel, option, tuple(numbers)))
        self.steps.append(RecordedCall(layer, kernel, operands))

    def earlier_result(self, kernel: Kernel, *inputs: Operand) -> Operand:
        """The last operand of a call already recorded with these inputs, or None."""
        for step in self.steps:
            if step.kernel == kernel and all(map(operator.is_, step.operands, inputs)):
                return step.operands[-1]
        return None

    def call_that_writes(self, result: Deferred) -> RecordedCall:
        return next(step for step in self.steps if step.operands[-1] is result)

    @property
    def deferred(self) -> list[Deferred]:
        return [each for each in self._operands if isinstance(each, Deferred)]

    def _plan(self, together: bool) -> tuple[Plan, np.ndarray]:
        """And the runner's steps."""
        buffers, addresses = zip(*map(_buffer, self._operands), strict=True)
        sizes = self.images, self._total.nbytes
        found = plan(tuple(self._calls), buffers, *sizes, together, self.group)
        return found, found.steps_at(list(addresses))

    def run(self, crew: Crew, tally: bool) -> np.ndarray | None:
        """With `tally`, returns each step's nanoseconds and operations, summed over the threads."""
        total, images = self._total, self.images
        # With nothing summed, both ways give the same bits, so the threads may decide.
        has_idle_threads = images < crew.threads and not total.size and self.work > _SHARED_WORK
        together = self.together or (has_idle_threads and crew.thread_bytes == math.inf)
        (order, tile, _, _, space, blocks, scratch), steps = self._plan(together)
        least = min(_LEAST_SLICE, math.ceil(_SLICE_WORK / max(self.largest_work, 1)))
        per_slice = round_up(max(least, images // _MOST_SLICES), tile)
        own = scratch + (0 if together else space + 2 * total.nbytes)
        most = crew.threads if together else min(crew.threads, -(-images // per_slice))
        threads = max(1, int(min(most, crew.thread_bytes / max(own, 1))))
        partials = 0 if together else 2 * threads - 1 if total.size else images

        sizes = (1 if together else threads) * space, partials * total.nbytes, threads * scratch
        memory = crew.workspace.take(sum(sizes), exactly=crew.thread_bytes < math.inf)
        spaces, sums, scratches = accumulate(sizes[:2], initial=address(memory))
        tiles = math.ceil(images / tile)
        counters = np.zeros(tiles * len(steps) if together else partials, np.int64)
        tallies = np.zeros((threads, len(steps), 2), np.int64)
        fields = [address(steps), len(steps), images, tile, per_slice, threads, together]
        fields += [spaces, space, address(blocks), len(blocks), scratches, scratch]
        fields += [address(total), sums, total.size, partials]
        header = np.array(
            [*fields, address(tallies) if tally else 0, address(counters), 0], np.int64
        )

        # It holds all that C points to, as it may outlive this call.
        def start(_alive: object = (self, steps, memory, blocks, counters, tallies)) -> None:
            crew.runner.call("run", header)

        def abandon() -> None:
            header[-1] = 1
            crew.workspace.abandon()

        if images * self.work < _LONG_WORK:
            start()
        else:
            interruptibly(start, abandon)
        return tallies.sum(axis=0)[np.argsort(order)] if tally else None
