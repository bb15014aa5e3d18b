"""Records kernel calls over one chunk, for kernels/cpu/runner.c to run a few images at a time.

A result that the pass does not return never exists for the whole chunk: it lives in a thread's
own space, one tile of images long, and its place is reused after its last reader.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .library import CACHE_LINE, Kernel, Library, address, aligned_empty, round_up

MAX_TILE = 48
_MAX_OPERANDS = 5
_PRIVATE, _SUMMED = -1, -2
_CACHE_BYTES = 3 * 2**18  # three quarters of a second-level cache
_MOST_SLICES = 96
_LEAST_SLICE = 12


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


Operand = np.ndarray | Deferred | Shared | Summed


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


def partial_sums(threads: int) -> int:
    return 2 * threads - 1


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
    """The layout of one thread's memory. Blocks lie apart, so that a sanitizer sees overruns."""

    def __init__(self) -> None:
        self.blocks: list[tuple[int, int]] = []
        self.size = 0
        self._free: dict[int, list[int]] = {}

    def take(self, size: int) -> int:
        if self._free.get(size):
            return self._free[size].pop()
        self.blocks.append((self.size, size))
        self.size += round_up(size) + CACHE_LINE
        return self.blocks[-1][0]

    def release(self, offset: int, size: int) -> None:
        self._free.setdefault(size, []).append(offset)


class Program:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.images = 0
        self._total: np.ndarray | None = None

    def add(self, layer: str, kernel: Kernel, *operands: Operand, option: int = 0) -> None:
        for operand in operands:
            if isinstance(operand, Summed):
                self._total = operand.total
            elif not isinstance(operand, Shared):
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
                else:
                    per_image[id(operand)] = bytes_per_image(operand)
        return tile_size(sum(shared.values()), sum(per_image.values()))

    def _encode(self, space: _Space, tile: int) -> np.ndarray:
        last_use = {id(o): index for index, step in enumerate(self.steps) for o in step.operands}
        scratch = space.take(max(step.kernel.scratch_bytes for step in self.steps))
        private: dict[int, tuple[int, int]] = {}
        rows = []
        for index, step in enumerate(self.steps):
            row = [step.kernel.address, step.option, scratch]
            for operand in step.operands:
                if isinstance(operand, Shared):
                    row += [address(operand.array), 0]
                elif isinstance(operand, Summed):
                    row += [operand.offset, _SUMMED]
                elif isinstance(operand, np.ndarray):
                    row += [address(operand), bytes_per_image(operand)]
                elif operand.array is not None:
                    row += [address(operand.array), bytes_per_image(operand)]
                else:
                    if id(operand) not in private:
                        size = tile * bytes_per_image(operand)
                        private[id(operand)] = space.take(size), size
                    row += [private[id(operand)][0], _PRIVATE]
            rows.append(row + [0, 0] * (_MAX_OPERANDS - len(step.operands)))
            for operand in step.operands:
                if last_use[id(operand)] == index and id(operand) in private:
                    space.release(*private.pop(id(operand)))
        return np.array(rows, np.int64)

    def run(
        self, runner: Library, threads: int, workspace: Callable[[int], np.ndarray], tally: bool
    ) -> np.ndarray | None:
        """With `tally`, returns each step's nanoseconds and operations, summed over the threads."""
        tile = min(self._tile(), self.images)
        per_slice = round_up(max(_LEAST_SLICE, self.images // _MOST_SLICES), tile)
        threads = min(threads, -(-self.images // per_slice))
        total = np.empty(0) if self._total is None else self._total
        space = _Space()
        steps = self._encode(space, tile)
        blocks = np.array(space.blocks, np.int64)
        partials = partial_sums(threads) if total.size else self.images
        spaces = workspace(threads * space.size + partials * total.nbytes)
        tallies = np.zeros((threads, len(steps), 2), np.int64)
        header = [address(steps), len(steps), self.images, tile, per_slice, threads]
        header += [address(spaces), space.size, address(blocks), len(blocks)]
        header += [address(total), address(spaces) + threads * space.size, total.size, partials]
        header += [address(tallies) if tally else 0]
        runner.call("run", np.array(header, np.int64))
        return tallies.sum(axis=0) if tally else None
