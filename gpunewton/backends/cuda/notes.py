"""What the kernels of one pass note about the arrays that they make, for the tensor cores.

A wide layer must know its operand's peak to copy it to float16. The kernel that makes the operand
has the values in its registers, so it notes the peak, or writes the copy as well. Notes last for
one pass, in which no array is changed once it is made.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from .gpu import Gpu
from .tensor_tables import Frame

PEAK_FLAGS = 256  # as in common.cuh
_PEAKS_AT_ONCE = 64  # which one memset clears


class Halves(NamedTuple):
    """An operand in float16."""

    values: Array
    unit: Array  # what a 1 among them stands for
    peak: Array  # of what it was copied from

    @property
    def factor(self) -> tuple[Array, Array]:
        """As the kernels of the tensor cores take it."""
        return self.values, self.unit


@dataclass
class _Note:
    array: weakref.ref[Array]
    peak: Array
    copy: tuple[Frame, Halves] | None = None
    choice: weakref.ref[Array] | None = None


def new_peaks(gpu: Gpu, *shape: int) -> Array:
    peaks = gpu.cupy.empty((*shape, PEAK_FLAGS), np.uint8)
    peaks.data.memset_async(0, peaks.nbytes)
    return peaks


def _endless_peaks(gpu: Gpu) -> Iterator[Array]:
    while True:
        yield from new_peaks(gpu, _PEAKS_AT_ONCE)


class _Notes(NamedTuple):
    by_identity: dict[int, _Note]
    unused_peaks: Iterator[Array]


_current: ContextVar[_Notes | None] = ContextVar("notes", default=None)


@contextmanager
def taken(gpu: Gpu) -> Iterator[None]:
    """Wraps a pass. Outside one, nothing is noted."""
    token = _current.set(_Notes({}, _endless_peaks(gpu)))
    try:
        yield
    finally:
        _current.reset(token)


def new_peak() -> Array:
    """None if no one will ask."""
    notes = _current.get()
    return next(notes.unused_peaks) if notes else None


def peak_to_fill(array: Array) -> Array:
    """For the kernel that is about to make the array; None if no one will ask."""
    if (notes := _current.get()) is None:
        return None
    peak = next(notes.unused_peaks)
    notes.by_identity[id(array)] = _Note(weakref.ref(array), peak)
    return peak


def _note_on(array: Array) -> _Note | None:
    notes = _current.get()
    note = notes.by_identity.get(id(array)) if notes else None
    return note if note and note.array() is array else None


def peak_of(array: Array) -> Array:
    """None if it was not noted."""
    note = _note_on(array)
    return note.peak if note else None


def leave_choice(array: Array, choice: Array) -> None:
    """That of a wide layer's output, by which its reader can write that layer's responses."""
    note = _note_on(array)
    assert note
    note.choice = None if choice is None else weakref.ref(choice)


def choice_of(array: Array) -> Array:
    """None if there was nothing to choose, or the pass records none."""
    note = _note_on(array)
    return note.choice() if note and note.choice else None


def leave_copy(array: Array, frame: Frame, halves: Halves) -> None:
    note = _note_on(array)
    assert note
    note.copy = frame, halves


def take_copy(array: Array, frame: Frame) -> Halves | None:
    """It is given out once, so that it lives no longer than its reader needs it."""
    note = _note_on(array)
    if not note or not note.copy or note.copy[0] != frame:
        return None
    _, halves = note.copy
    note.copy = None
    return halves
