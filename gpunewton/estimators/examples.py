"""The images that a run trains on, and those that it is judged by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.labels import strata_of
from ..data.preprocessing import Preprocessing
from ..data.sources import Subset
from ..support.arrays import Array


class Examples(NamedTuple):
    """This rank's part."""

    images: Array
    targets: np.ndarray  # as `Coding.encode` gives them
    weights: np.ndarray | None = None
    preprocessing: Preprocessing = Preprocessing()

    @property
    def strata(self) -> np.ndarray:
        return strata_of(self.targets)

    @property
    def weights_or_ones(self) -> np.ndarray:
        return np.ones(len(self.targets)) if self.weights is None else self.weights

    def take(self, rows: np.ndarray) -> Examples:
        weights = None if self.weights is None else self.weights[rows]
        return Examples(Subset(self.images, rows), self.targets[rows], weights, self.preprocessing)

    def split(self, held: np.ndarray) -> tuple[Examples, Examples]:
        """Those that the mask leaves, and those that it holds."""
        return self.take(np.flatnonzero(~held)), self.take(np.flatnonzero(held))

    def weighted(self, by_class: np.ndarray | None) -> Examples:
        if by_class is None:
            return self
        own = np.append(by_class, 1.0)[self.targets]  # the last is for labels that are no class
        return self._replace(weights=own if self.weights is None else own * self.weights)
