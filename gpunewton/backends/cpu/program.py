"""Records kernel calls over one chunk, for kernels/cpu/runner.c to run a few images at a time.

A result that the pass does not return has no array: it lives in the runner's own space, one tile of
images long, and its place is reused after its last reader.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...support.threads import interruptibly
from .library import CACHE_LINE, Kernel, Library, address, aligned_empty, round_up

MAX_TILE = 48
_MAX_OPERANDS = 5
_ABSOLUTE, _PRIVATE, _SUMMED = range(3)
_CACHE_BYTES = 3 * 2**18  # three quarters of a second-level cache
_MOST_SLICES = 96
_LEAST_SLICE = 12  # images, unless fewer are this many multiply-adds in each call:
_SLICE_WORK = 3e7
_SHARED_WORK = 1e8  # multiply-adds an image, from which threads gain by sharing one
_LONG_WORK = 5e9  # and in all, which may take a good part of a second


class Deferred:
    """A result that has yet to be computed, images first."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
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


class Step(NamedTuple):
    layer: str
    kernel: Kernel
    operands: tuple[Operand, ...]
    option: int


def bytes_per_image(operand: np.ndarray | Deferred) -> int:
    return math.prod(operand.shape[1:]) * operand.dtype.itemsize


def tile_bytes(weight_bytes: int) -> int:
    """What a tile's images may take: what fits the cache beside the weights.

    Weights that do not fit come from memory once a tile, so then the tile must outweigh them.
    """
    return _CACHE_BYTES - weight_bytes if weight_bytes < _CACHE_BYTES else 2 * weight_bytes


def tile_size(weight_bytes: int, image_bytes: int) -> int:
    wanted = max(1, tile_bytes(weight_bytes) // image_bytes)
    # These fill the register tiles that run across images.
    return max(size for size in (1, 2, 4, 6, 12, 24, MAX_TILE) if size <= wanted)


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


def _replace_deferred(nest: Any, convert: Callable[[Deferred], Any]) -> Any:
    if isinstance(nest, Deferred):
        return convert(nest)
    if isinstance(nest, list | tuple):
        items = [_replace_deferred(item, convert) for item in nest]
        return getattr(nest, "_make", type(nest))(items)
    return nest


def _allocate(result: Deferred) -> np.ndarray:
    if result.array is None:
        result.array = aligned_empty(result.shape, result.dtype)
    return result.array


class _Space:
    """The layout of private results. Blocks lie apart, so that a sanitizer sees overruns."""

    def __init__(self) -> None:
        self.blocks: list[tuple[int, int]] = []
        self.size = 0
        self._taken: dict[int, int] = {}  # the end of each, by its offset

    def take(self, size: int) -> int:
        offset, room = 0, round_up(size) + CACHE_LINE
        for start, end in sorted(self._taken.items()):
            if offset + room <= start:
                break
            offset = end
        self._taken[offset], self.size = offset + room, max(self.size, offset + room)
        self.blocks.append((offset, size))
        return offset

    def release(self, offset: int) -> None:
        del self._taken[offset]


class Program:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.images = 0
        self.together = False  # whether its kernels were built for threads that share each call
        self.work = self.largest_work = 0  # multiply-adds an image: of all calls, and of one
        self._total: np.ndarray | None = None

    def add(self, layer: str, kernel: Kernel, *operands: Operand, option: int = 0) -> None:
        for operand in operands:
            if isinstance(operand, Summed):
                self._total = operand.total
            elif not isinstance(operand, Shared | None):
                # C would read past a short array, or misread a strided one.
                self.images = self.images or len(operand)
                contiguous = isinstance(operand, Deferred) or operand.flags.c_contiguous
                if len(operand) != self.images or not contiguous:
                    raise RuntimeError(f"{kernel.name} was given an operand that does not fit")
        self.steps.append(Step(layer, kernel, operands, option))

    def earlier_result(self, kernel: Kernel, *inputs: Operand) -> Any:
        """The last operand of a call already recorded with these inputs, or None."""
        for step in self.steps:
            if step.kernel == kernel and all(map(operator.is_, step.operands, inputs)):
                return step.operands[-1]
        return None

    def keep(self, nest: Any) -> Any:
        """`nest` with an array, which `run` will fill, for each deferred result in it."""
        return _replace_deferred(nest, _allocate)

    def _tile(self) -> int:
        """It depends on the calls alone, never on the threads, as it sets the order of sums."""
        shared, per_image = {}, {}
        for step in self.steps:
            for operand in step.operands:
                if isinstance(operand, Shared):
                    shared[id(operand.array)] = operand.array.nbytes
                elif isinstance(operand, Summed):
                    shared[id(operand.total)] = operand.total.nbytes
                elif operand is not None:
                    per_image[id(operand)] = bytes_per_image(operand)
        return tile_size(sum(shared.values()), sum(per_image.values()))

    def _encode(self, space: _Space, tile: int) -> np.ndarray:
        last_use = {id(o): index for index, step in enumerate(self.steps) for o in step.operands}
        private: dict[int, int] = {}
        rows = []
        for index, step in enumerate(self.steps):
            row = [step.kernel.address, step.option, step.kernel.is_parted]
            for operand in step.operands:
                if operand is None:
                    row += [_ABSOLUTE, 0, 0]
                elif isinstance(operand, Shared):
                    row += [_ABSOLUTE, address(operand.array), 0]
                elif isinstance(operand, Summed):
                    row += [_SUMMED, operand.offset, 0]
                elif (
                    array := operand.array if isinstance(operand, Deferred) else operand
                ) is not None:
                    row += [_ABSOLUTE, address(array), bytes_per_image(operand)]
                else:
                    if id(operand) not in private:
                        private[id(operand)] = space.take(tile * bytes_per_image(operand))
                    row += [_PRIVATE, private[id(operand)], bytes_per_image(operand)]
            rows.append(row + [_ABSOLUTE, 0, 0] * (_MAX_OPERANDS - len(step.operands)))
            for operand in step.operands:
                if last_use[id(operand)] == index and id(operand) in private:
                    space.release(private.pop(id(operand)))
        return np.array(rows, np.int64)

    def run(self, crew: Crew, tally: bool) -> np.ndarray | None:
        """With `tally`, returns each step's nanoseconds and operations, summed over the threads."""
        total, images, space = (
            np.empty(0) if self._total is None else self._total,
            self.images,
            _Space(),
        )
        tile = min(self._tile(), images)
        least = min(_LEAST_SLICE, math.ceil(_SLICE_WORK / max(self.largest_work, 1)))
        per_slice = round_up(max(least, images // _MOST_SLICES), tile)
        # With nothing summed, both ways give the same bits, so the threads may decide.
        has_idle_threads = images < crew.threads and not total.size and self.work > _SHARED_WORK
        together = self.together or (has_idle_threads and crew.thread_bytes == math.inf)
        steps = self._encode(space, images if together else tile)
        scratch = round_up(max(step.kernel.scratch_bytes for step in self.steps))
        own = scratch + (0 if together else space.size + 2 * total.nbytes)
        most = crew.threads if together else min(crew.threads, -(-images // per_slice))
        threads = max(1, int(min(most, crew.thread_bytes / max(own, 1))))
        partials = 0 if together else 2 * threads - 1 if total.size else images

        sizes = (
            (1 if together else threads) * space.size,
            partials * total.nbytes,
            threads * scratch,
        )
        memory = crew.workspace.take(sum(sizes), exactly=crew.thread_bytes < math.inf)
        spaces, sums, scratches = (address(memory) + sum(sizes[:k]) for k in range(3))
        blocks, counters = (
            np.array(space.blocks, np.int64),
            np.zeros(partials + len(steps), np.int64),
        )
        tallies = np.zeros((threads, len(steps), 2), np.int64)
        fields = [address(steps), len(steps), images, tile, per_slice, threads, together]
        fields += [spaces, space.size, address(blocks), len(blocks), scratches, scratch]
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
        return tallies.sum(axis=0) if tally else None
