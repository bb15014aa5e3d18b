"""Folding by kernels/cuda/folding.cu, in one launch for a whole network."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...support.arrays import Array
from ..fold_kernels import LEAST_GAIN, LEAST_LENGTH, Fold, FoldKernels, Map, channel_tables
from .kernels import WARP, folding_module, image_grid
from .launching import LaunchingDevice


class CudaFoldKernels(FoldKernels):
    def __init__(self, folds: Sequence[Fold], device: LaunchingDevice) -> None:
        self._device = device
        channels, epsilons = channel_tables(folds)
        self._channels = device.gpu.table(channels, np.int64)
        self._epsilons = device.gpu.table(epsilons, device.dtype.type)

    def _launch(self, kernel: str, kind: Map, theta: Array, sources: Array, results: Array) -> None:
        dtype = self._device.dtype
        count = len(self._epsilons)
        tables = self._channels, self._epsilons, count
        sizes = map(np.int64, (*sources.shape, results.shape[1]))
        limits = map(dtype.type, (LEAST_GAIN, LEAST_LENGTH))
        arguments = *tables, int(kind), theta, sources, results, *sizes, *limits
        grid = image_grid(len(sources), count * WARP)
        self._device.launch(None, folding_module(dtype), kernel, 4 * results.size, grid, *arguments)

    def forth(self, kind: Map, theta: Array, vectors: Array, folded: Array) -> None:
        self._launch("fold_forth", kind, theta, vectors, folded)

    def back(self, kind: Map, theta: Array, folded: Array, vectors: Array) -> None:
        self._launch("fold_back", kind, theta, folded, vectors)
