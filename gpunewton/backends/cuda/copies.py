"""A wide layer's float16 operand, written by the kernel that makes its values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...nn.nodes import Node
from ...support.arrays import Array
from ...support.threads import lazy
from ..fused_nodes import Affine
from . import notes, tensor_tables
from .gpu import Gpu
from .kernels import Argument
from .launching import LaunchingDevice
from .notes import Halves
from .tensor_tables import CHUNK_VALUES, Frame, Placing

NO_COPY = (None, None, None, None, 0, 0)


@dataclass(frozen=True)
class Narrowed:
    """Stands for an array that was written in float16 alone, as only a wide layer reads it."""

    halves: Halves
    images: int

    def __len__(self) -> int:
        return self.images


def new_halves(gpu: Gpu, frame: Frame, images: int, peak: Array) -> Halves:
    size = (images * frame.chunks + 1) * CHUNK_VALUES
    return Halves(gpu.cupy.empty(size, np.uint16), gpu.cupy.empty(1, np.float32), peak)


class Copier:
    """Of one operand of a wide layer. It `is_sole` if no other node reads those values."""

    def __init__(self, gpu: Gpu, frame: Frame, is_sole: bool = False) -> None:
        self._gpu = gpu
        self.frame = frame
        self.is_sole = is_sole
        self.image_bytes = 2 * CHUNK_VALUES * frame.chunks

    @lazy
    def _placing(self) -> Placing:
        return Placing(*map(self._gpu.table, tensor_tables.placing(self.frame)))

    def _operands(self, copy: Halves) -> tuple[Argument, ...]:
        return *copy.factor, *self._placing, len(self._placing.border), self.frame.chunks

    def beside(self, array: Array, peak: Array) -> tuple[Argument, ...]:
        """The operands of copying.cuh, for the kernel that is about to make the array and note its
        peak. The reader will find the copy among the notes."""
        copy = new_halves(self._gpu, self.frame, len(array), peak)
        notes.leave_copy(array, self.frame, copy)
        return self._operands(copy)

    def alone(self, images: int, peak: Array) -> tuple[Narrowed, tuple[Argument, ...]]:
        """Likewise, where there is to be no array."""
        copy = new_halves(self._gpu, self.frame, images, peak)
        return Narrowed(copy, images), self._operands(copy)


def new_result(
    device: LaunchingDevice, shape: tuple[int, ...], copier: Copier | None, is_inspected: bool
) -> tuple[Array, tuple[Argument, ...]]:
    """What a kernel is about to make, and its operands for that: the result, its peak and those of
    copying.cuh. One that `is_inspected` is read by the pass's caller too."""
    if copier and copier.is_sole and not is_inspected and (peak := notes.new_peak()) is not None:
        narrowed, copying = copier.alone(shape[0], peak)
        return narrowed, (None, peak, *copying)
    result = device.result(*shape)
    peak = notes.peak_to_fill(result)
    copying = copier.beside(result, peak) if copier and peak is not None else NO_COPY
    return result, (result, peak, *copying)


class Neighbours(NamedTuple):
    """What a node's kernels may write for the wide layers next to it."""

    outputs: Copier | None = None  # the inputs of the one after it
    cotangents: Copier | None = None  # the responses of the one before it


def neighbours(
    nodes: Sequence[Node], wide: Sequence[Affine], gpu: Gpu, makers: dict[int, int]
) -> dict[int, Neighbours]:
    """By each node's index. `makers` has the node whose kernel applies an activation, by the
    activation's. Only the very next node counts, so that no copy waits in memory."""
    readers = Counter(source for node in nodes for source in node.reads)
    outputs, cotangents = {}, {}
    for node in wide:
        if node.source == node.index - 1 and node.channels % CHUNK_VALUES == 0:
            copier = Copier(gpu, tensor_tables.input_frame(node), readers[node.source] == 1)
            outputs[makers.get(node.source, node.source)] = copier
        is_read_next = any(each.reads == (node.index,) for each in nodes[node.index + 1 :][:1])
        if is_read_next and readers[node.index] == 1 and not node.is_sum:
            cotangents[node.index + 1] = Copier(gpu, tensor_tables.response_frame(node), True)
    return {
        node.index: Neighbours(outputs.get(node.index), cotangents.get(node.index))
        for node in nodes
    }
