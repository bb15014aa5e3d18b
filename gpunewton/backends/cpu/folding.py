"""Folding by kernels/cpu/folding.c."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..algebra import Algebra
from ..fold_kernels import LEAST_GAIN, LEAST_LENGTH, Fold, FoldKernels, Map, channel_tables
from .library import Library

_PART = 2**19  # weights, which are worth a thread


class CpuFoldKernels(FoldKernels):
    def __init__(self, folds: Sequence[Fold], library: Library, algebra: Algebra) -> None:
        self._library = library
        self._algebra = algebra
        self._channels, self._epsilons = channel_tables(folds)
        weights = np.cumsum(self._channels[:, 0])
        cuts = np.searchsorted(weights, np.arange(0, weights[-1], _PART))
        self._parts = [slice(*ends) for ends in pairwise((*cuts, len(weights)))]

    def _call(
        self, kernel: str, kind: Map, theta: np.ndarray, sources: np.ndarray, results: np.ndarray
    ) -> None:
        def call(part: slice) -> None:
            channels = self._channels[part]
            shared = len(channels), channels, self._epsilons[part], int(kind), theta
            for source, result in zip(sources, results, strict=True):
                self._library.call(kernel, *shared, source, result, LEAST_GAIN, LEAST_LENGTH)

        theta = np.ascontiguousarray(theta)
        sources = np.ascontiguousarray(sources)
        self._algebra.each(call, self._parts)

    def forth(self, kind: Map, theta: np.ndarray, vectors: np.ndarray, folded: np.ndarray) -> None:
        self._call("fold_forth", kind, theta, vectors, folded)

    def back(self, kind: Map, theta: np.ndarray, folded: np.ndarray, vectors: np.ndarray) -> None:
        self._call("fold_back", kind, theta, folded, vectors)
