"""The float16 copy of an array that the kernel which makes it writes for the wide layer after
it."""

from __future__ import annotations

import numpy as np

from ...support.arrays import Array
from ...support.threads import lazy
from . import notes, tensor_tables
from .gpu import Gpu
from .kernels import Argument
from .notes import Halves
from .tensor_tables import CHUNK_VALUES, Frame, Placing

NO_COPY = (None, None, None, None, 0, 0)


def new_halves(gpu: Gpu, frame: Frame, images: int, peak: Array) -> Halves:
    size = (images * frame.chunks + 1) * CHUNK_VALUES
    return Halves(gpu.cupy.empty(size, np.uint16), gpu.cupy.empty(1, np.float32), peak)


class Copier:
    def __init__(self, gpu: Gpu, frame: Frame) -> None:
        self._gpu = gpu
        self._frame = frame
        self.image_bytes = 2 * CHUNK_VALUES * frame.chunks

    @lazy
    def _placing(self) -> Placing:
        return Placing(*map(self._gpu.table, tensor_tables.placing(self._frame)))

    def operands(self, array: Array, peak: Array) -> tuple[Argument, ...]:
        """Those of copying.cuh, for the kernel that is about to make the array and note its peak.
        The reader will find the copy among the notes."""
        copy = new_halves(self._gpu, self._frame, len(array), peak)
        notes.leave_copy(array, self._frame, copy)
        return *copy.factor, *self._placing, len(self._placing.border), self._frame.chunks
