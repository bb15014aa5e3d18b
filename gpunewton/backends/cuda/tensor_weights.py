"""The weights of all of a network's wide layers, copied to float16 in two launches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ...support.threads import lazy
from ..fused_nodes import Affine
from .kernels import THREADS, WARP, Grid, Module, ceil_div
from .launching import LaunchingDevice
from .notes import Halves, new_peaks
from .tensor_tables import CHUNK_VALUES, weight_chunks

TO_HALVES = Module(
    ("tensor_instructions.cuh", "halves.cuh", "to_halves.cu"),
    (np.dtype(np.float32),),
    (("AMPERE", 0),),
)
_PEAKS_A_LAYER = 3  # as in halves.cuh


class WideWeights(NamedTuple):
    """One layer's. All layers' are copied when the first needs its own."""

    place: int  # among the wide layers
    bias: Array
    copies: Callable[[], list[Halves]]

    @property
    def halves(self) -> Halves:
        return self.copies()[self.place]


class WideLayers:
    def __init__(self, nodes: Sequence[Affine], device: LaunchingDevice) -> None:
        self._nodes = nodes
        self._device = device
        self._starts = [0, *accumulate(map(weight_chunks, nodes))]

    @lazy
    def _table(self) -> Array:
        rows = [
            (node.offset, start, node.filters, node.size**2, node.channels)
            for node, start in zip(self._nodes, self._starts, strict=False)
        ]
        return self._device.gpu.table(np.array(rows), np.int64)

    def _to_halves(self, folded: Array) -> list[Halves]:
        device, count = self._device, len(self._nodes)
        starts = [CHUNK_VALUES * each for each in self._starts]
        peaks = new_peaks(device.gpu, count, _PEAKS_A_LAYER)
        values = device.xp.empty(starts[-1], np.uint16)
        units = device.algebra.empty(count)
        grid = Grid((ceil_div(max(node.filters for node in self._nodes), THREADS // WARP), count))
        launch = partial(device.launch, None, TO_HALVES)
        arrays = folded, self._table, peaks
        launch("find_weights_peaks", 0, grid, *arrays, traffic=4 * len(values))
        launch("weights_to_halves", 0, grid, *arrays, values, units, traffic=6 * len(values))
        return [
            Halves(values[starts[k] : starts[k + 1]], units[k : k + 1], peaks[k])
            for k in range(count)
        ]

    def weights(self, folded: Array) -> dict[int, WideWeights]:
        """By the nodes' indices."""
        copies = cache(partial(self._to_halves, folded))
        return {
            node.index: WideWeights(place, node.split(folded).bias, copies)
            for place, node in enumerate(self._nodes)
        }
