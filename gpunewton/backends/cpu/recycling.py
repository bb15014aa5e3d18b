"""Keeps large blocks for the next step. malloc hands them back to the system, and faulting their
pages in again takes a tenth of a large network's mini-batch step."""

from __future__ import annotations

import weakref

import numpy as np
from numpy.typing import DTypeLike

from .library import aligned_empty

LEAST_BYTES = 2**22


class Recycler:
    """Of each size it holds no more blocks than were once in use together."""

    def __init__(self) -> None:
        self._idle: dict[int, list[np.ndarray]] = {}
        self._work = ""

    def turn_to(self, work: str) -> None:
        """Other work takes other sizes, so what is idle would only add to its peak."""
        if work != self._work:
            self._work, self._idle = work, {}

    def empty(self, length: int, dtype: DTypeLike) -> np.ndarray:
        size = length * np.dtype(dtype).itemsize
        try:
            block = self._idle.get(size, []).pop()
        except IndexError:
            block = aligned_empty((size,), np.uint8)
        # Through a memoryview, so that every view keeps this array alive, and not just the block.
        lent = np.frombuffer(block.data, dtype)
        weakref.finalize(lent, _give_back, weakref.ref(self), block).atexit = False
        return lent


def _give_back(lender: weakref.ref[Recycler], block: np.ndarray) -> None:
    if recycler := lender():
        recycler._idle.setdefault(block.size, []).append(block)
