"""Folding by kernels/cuda/folding.cu, in one launch for a whole network."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...support.arrays import Array
from ..device import Device
from ..fold_kernels import LEAST_GAIN, LEAST_LENGTH, Fold, FoldKernels, Map, channel_tables
from .gpu import Gpu
from .kernels import WARP, folding_module, image_grid


class CudaFoldKernels(FoldKernels):
    def __init__(self, folds: Sequence[Fold], device: Device, gpu: Gpu) -> None:
        self._device = device
        self._gpu = gpu
        channels, epsilons = channel_tables(folds)
        self._channels = gpu.table(channels, np.int64)
        self._epsilons = gpu.table(epsilons, device.dtype.type)

    def _launch(self, kernel: str, kind: Map, theta: Array, sources: Array, results: Array) -> None:
        dtype = self._device.dtype
        count = len(self._epsilons)
        traffic = theta.nbytes + sources.nbytes + results.nbytes
        with self._device.timed(None, kernel, 4 * results.size, traffic):
            self._gpu.launch(
                folding_module(dtype),
                kernel,
                image_grid(len(sources), count * WARP),
                *(self._channels, self._epsilons, count, int(kind), theta, sources, results),
                *map(np.int64, (*sources.shape, results.shape[1])),
                *map(dtype.type, (LEAST_GAIN, LEAST_LENGTH)),
            )

    def forth(self, kind: Map, theta: Array, vectors: Array, folded: Array) -> None:
        self._launch("fold_forth", kind, theta, vectors, folded)

    def back(self, kind: Map, theta: Array, folded: Array, vectors: Array) -> None:
        self._launch("fold_back", kind, theta, folded, vectors)
