"""Lays out a list of kernel calls for kernels/cpu/runner.c: their order, their tile of images, and
the places of their results. A plan holds no addresses, so every step of a solver takes the same.

A result that the pass does not return has no array: it lives in the runner's own space, one tile of
images long, and its place is reused after its last reader.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...support.first_fit import FirstFit
from .library import CACHE_LINE, Kernel, round_up
from .signatures import MAX_OPERANDS

MAX_TILE = 32
_SHARED_TILE = 64  # images, which a norm reads several times, and a last-level cache holds
NO_BUFFER = -1
_ABSOLUTE, _PRIVATE, _SUMMED = range(3)  # as in runner.c
_CACHE_BYTES = 3 * 2**18  # three quarters of a second-level cache


class Kind(IntEnum):
    GIVEN = 0
    RETURNED = 1
    PRIVATE = 2
    SHARED = 3
    SUMMED = 4


class Buffer(NamedTuple):
    kind: Kind
    size: int  # bytes: of an image, or if SHARED of the whole, or if SUMMED before it in the total


class PlannedCall(NamedTuple):
    kernel: Kernel
    option: int
    buffers: tuple[int, ...]  # the number of each operand's, or NO_BUFFER


class Plan(NamedTuple):
    order: list[int]  # of the calls
    tile: int
    steps: np.ndarray  # the runner's, without the addresses of arrays
    buffers: np.ndarray  # (steps, operands)
    space_bytes: int
    blocks: np.ndarray  # offset and size of all that the space holds
    scratch_bytes: int

    def steps_at(self, addresses: list[int]) -> np.ndarray:
        """With each buffer's address, or 0 where it is no array."""
        steps = self.steps.copy()
        steps[:, 1 - 3 * MAX_OPERANDS :: 3] += np.array([*addresses, 0])[self.buffers]
        return steps


def tile_bytes(weight_bytes: int) -> int:
    """What a tile's images may take: what fits the cache beside the weights.

    Many weights are fetched again for each tile in any case, so then the tile must outweigh them.
    """
    return max(_CACHE_BYTES - weight_bytes, 2 * weight_bytes)


def _tile(calls: Sequence[PlannedCall], buffers: Sequence[Buffer], total_bytes: int) -> int:
    """It never depends on the threads, as it sets the order of sums. A power of two divides the
    usual batches evenly."""
    tiled = {number for call in calls if not call.kernel.reads_jacobian for number in call.buffers}
    shared = total_bytes + sum(size for kind, size in buffers if kind is Kind.SHARED)
    per_image = sum(
        size
        for number, (kind, size) in enumerate(buffers)
        if number in tiled and kind not in (Kind.SHARED, Kind.SUMMED)
    )
    wanted = max(1, min(tile_bytes(shared) // max(per_image, 1), MAX_TILE))
    return 1 << wanted.bit_length() - 1


def _with_streak(
    calls: Sequence[PlannedCall], buffers: Sequence[Buffer]
) -> tuple[list[int], range]:
    """An order in which all calls that read Jacobians stand side by side, and their places in it.

    They run an image at a time, so a Jacobian is still in cache for its second reading, while the
    convolutions around them have whole tiles.
    """
    results = {
        k for k, buffer in enumerate(buffers) if buffer.kind in (Kind.PRIVATE, Kind.RETURNED)
    }

    def split(order: Sequence[int]) -> tuple[list[int], list[int]]:
        """Those that read a Jacobian or share a result with an earlier of these, and the rest."""
        linked, others, touched = [], [], set[int]()
        for index in order:
            own = results.intersection(calls[index].buffers)
            if calls[index].kernel.reads_jacobian or own & touched:
                linked.append(index)
                touched |= own
            else:
                others.append(index)
        return linked, others

    later, before = split(range(len(calls)))
    streak, after = split(later[::-1])
    return before + streak[::-1] + after[::-1], range(len(before), len(before) + len(streak))


class _Space(FirstFit):
    """The layout of private results. Blocks lie apart, so that a sanitizer sees overruns."""

    def __init__(self) -> None:
        super().__init__()
        self.blocks: list[tuple[int, int]] = []

    def take(self, size: int) -> int:
        offset = super().take(round_up(size) + CACHE_LINE)
        self.blocks.append((offset, size))
        return offset


@lru_cache(32)
def plan(
    calls: tuple[PlannedCall, ...],
    buffers: tuple[Buffer, ...],
    images: int,
    total_bytes: int,
    together: bool,
    group: int = 1,
) -> Plan:
    """A tile is made of whole groups of images, and then no call takes one image at a time. Where
    there are no groups, threads that work together have all the images as their tile."""
    order, streak = list(range(len(calls))), range(0)
    if not together and group == 1:
        order, streak = _with_streak(calls, buffers)
    wanted = _tile(calls, buffers, total_bytes)
    if together:
        wanted = images if group == 1 else _SHARED_TILE
    tile = min(round_up(wanted, group), images)
    last_use = {number: at for at, index in enumerate(order) for number in calls[index].buffers}
    space, offsets = _Space(), dict[int, int]()

    def operand(number: int) -> tuple[int, int, int]:
        kind, size = (Kind.SHARED, 0) if number == NO_BUFFER else buffers[number]
        if kind is Kind.PRIVATE:
            if number not in offsets:
                offsets[number] = space.take(tile * size)
            return _PRIVATE, offsets[number], size
        if kind is Kind.SUMMED:
            return _SUMMED, size, 0
        return _ABSOLUTE, 0, 0 if kind is Kind.SHARED else size

    steps, numbers = [], []
    for at, (kernel, option, own) in enumerate(calls[index] for index in order):
        numbers.append(own + (NO_BUFFER,) * (MAX_OPERANDS - len(own)))
        head = kernel.address, option, kernel.is_parted, len(streak) if at == streak.start else 0
        operands = (field for number in numbers[-1] for field in operand(number))
        steps.append([*head, *kernel.sizes, *operands])
        if at not in streak[:-1]:  # where later images still need what an earlier one is done with
            for number in [number for number in offsets if last_use[number] <= at]:
                space.release(offsets.pop(number))
    scratch = round_up(max(call.kernel.scratch_bytes for call in calls))
    tables = np.array(steps, np.int64), np.array(numbers)
    return Plan(order, tile, *tables, space.size, np.array(space.blocks, np.int64), scratch)
