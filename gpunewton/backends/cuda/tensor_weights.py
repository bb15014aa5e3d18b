"""The weights of all of a network's wide layers, copied to float16 in two launches."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ...support.threads import lazy
from ..device import Device
from ..fused_nodes import Affine
from .gpu import Gpu
from .kernels import THREADS, WARP, Grid, Module, ceil_div
from .notes import Halves, new_peaks
from .tensor_tables import CHUNK_VALUES, weight_chunks

TO_HALVES = Module(
    ("tensor_instructions.cuh", "halves.cuh", "to_halves.cu"),
    (np.dtype(np.float32),),
    (("AMPERE", 0),),
)
_PEAKS_A_LAYER = 3  # as in halves.cuh


class WideLayers:
    def __init__(self, nodes: Sequence[Affine], device: Device, gpu: Gpu) -> None:
        self._nodes = nodes
        self._device = device
        self._gpu = gpu
        self._starts = [0, *accumulate(map(weight_chunks, nodes))]

    @lazy
    def _table(self) -> Array:
        rows = [
            (node.offset, start, node.filters, node.size**2, node.channels)
            for node, start in zip(self._nodes, self._starts, strict=False)
        ]
        return self._gpu.table(np.array(rows), np.int64)

    def _launch(self, kernel: str, bytes_a_weight: int, *arguments: Array) -> None:
        most_filters = max(node.filters for node in self._nodes)
        grid = Grid((ceil_div(most_filters, THREADS // WARP), len(self._nodes)))
        traffic = bytes_a_weight * CHUNK_VALUES * self._starts[-1]
        with self._device.timed(None, kernel, 0, traffic):
            self._gpu.launch(TO_HALVES, kernel, grid, *arguments)

    def to_halves(self, theta: Array) -> dict[Affine, Halves]:
        starts = [CHUNK_VALUES * each for each in self._starts]
        peaks = new_peaks(self._gpu, len(self._nodes), _PEAKS_A_LAYER)
        values = self._device.xp.empty(starts[-1], np.uint16)
        units = self._device.algebra.empty(len(self._nodes))
        self._launch("find_weights_peaks", 4, theta, self._table, peaks)
        self._launch("weights_to_halves", 6, theta, self._table, peaks, values, units)
        return {
            node: Halves(values[starts[k] : starts[k + 1]], units[k : k + 1], peaks[k])
            for k, node in enumerate(self._nodes)
        }


class WideWeights:
    """Of one θ or direction. They are copied when the first layer needs its own."""

    def __init__(self, layers: WideLayers, theta: Array) -> None:
        self._layers = layers
        self._theta = theta

    @lazy
    def by_node(self) -> dict[Affine, Halves]:
        return self._layers.to_halves(self._theta)

    def of(self, node: Affine) -> LayerWeights:
        return LayerWeights(self, node, node.split(self._theta)[1])


class LayerWeights(NamedTuple):
    whole: WideWeights
    node: Affine
    bias: Array

    @property
    def halves(self) -> Halves:
        return self.whole.by_node[self.node]
