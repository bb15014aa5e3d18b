"""The images that a run trains on, and those that it is judged by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data import labels
from ..data.preprocessing import Preprocessing
from ..data.sources import Subset
from ..engine.ranks import Ranks
from ..support.arrays import Array


class Examples(NamedTuple):
    """This rank's part."""

    images: Array
    targets: np.ndarray  # as `Coding.encode` gives them
    weights: np.ndarray | None = None
    preprocessing: Preprocessing = Preprocessing()

    @property
    def strata(self) -> np.ndarray:
        """Their class numbers, or zeros if they have no classes."""
        return self.targets if self.targets.ndim == 1 else np.zeros(len(self.targets), np.int32)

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


def held_out(examples: Examples, share: float, seed: int, ranks: Ranks) -> np.ndarray:
    """A mask of this rank's examples, with that share of each stratum."""
    strata = examples.strata
    held = labels.hold_out(np.concatenate(ranks.gather(strata)), share, seed)
    return held[ranks.before(len(strata)) :][: len(strata)]
