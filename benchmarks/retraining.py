"""Sets influences beside real training on random halves of the images (Park and others 2023)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata


class Halves(NamedTuple):
    is_left_out: np.ndarray  # (halves, training images)
    losses: np.ndarray  # (halves, asked images)

    def _said_and_real(self, effects: np.ndarray) -> list[np.ndarray]:
        return [self.is_left_out @ effects.T, self.losses]

    def score(self, effects: np.ndarray) -> float:
        """The linear datamodeling score: the rank correlation over the halves, between an asked
        image's real loss and the summed effects of what was left out, as a mean over those images.
        Chance gives 0, and the noise of training keeps the best well below 1."""
        said, real = (_centred(rankdata(each, axis=0)) for each in self._said_and_real(effects))
        lengths = np.linalg.norm(said, axis=0) * np.linalg.norm(real, axis=0)
        return float(np.mean((said * real).sum(axis=0) / np.where(lengths == 0, 1, lengths)))

    def size(self, effects: np.ndarray) -> float:
        """The effects' size, over that of the multiple of them that best fits the real losses. Each
        asked image counts alike."""
        said, real = map(_centred, self._said_and_real(effects))
        said, real = (each / real.std(axis=0) for each in (said, real))
        return float((said * said).sum() / (said * real).sum())


def _centred(columns: np.ndarray) -> np.ndarray:
    return columns - columns.mean(axis=0)


def on_halves(
    images: int, count: int, losses_after: Callable[[np.ndarray], np.ndarray], seed: int = 0
) -> Halves:
    """`losses_after` trains on the images with these numbers."""
    rng = np.random.default_rng([seed, 2])  # the seed's own stream may have shuffled the labels
    is_left_out = np.array([rng.permutation(images) < images // 2 for _ in range(count)])
    return Halves(is_left_out, np.array([losses_after(np.flatnonzero(~k)) for k in is_left_out]))


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two tools' effects, as a mean over the asked images."""
    return float(np.mean([np.corrcoef(*pair)[0, 1] for pair in zip(first, second, strict=True)]))
