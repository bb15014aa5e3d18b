"""How well a model's scores rank the images of each class above the others."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.account import piece_bytes
from ..support.spill import large_array


class Curve(NamedTuple):
    """What is claimed at each distinct score as the threshold, from the highest down."""

    hits: np.ndarray
    false_alarms: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray, is_true: np.ndarray) -> Curve | None:
        """None unless there are images both of the class and outside it."""
        if is_true.all() or not is_true.any():
            return None
        order = np.argsort(scores)[::-1]
        ranked = scores[order]
        ends_of_ties = np.flatnonzero(np.append(ranked[1:] != ranked[:-1], True))
        hits = np.cumsum(is_true[order])[ends_of_ties]
        return cls(hits, ends_of_ties + 1 - hits)

    @property
    def recall(self) -> np.ndarray:
        return np.asarray(self.hits / self.hits[-1])

    @property
    def precision(self) -> np.ndarray:
        return np.asarray(self.hits / (self.hits + self.false_alarms))

    @property
    def auroc(self) -> float:
        """The chance that an image of the class scores above another. A tie counts half."""
        alarms = self.false_alarms / self.false_alarms[-1]
        return float(np.trapezoid(np.append(0, self.recall), np.append(0, alarms)))

    @property
    def average_precision(self) -> float:
        return float(np.diff(self.recall, prepend=0) @ self.precision)


class Ranking:
    """Every image's score for every class. They are in a file where they would crowd the limit."""

    def __init__(
        self,
        images: int,
        classes: int,
        dtype: np.dtype,
        limit: float,
        truth: Callable[[int], np.ndarray],
    ) -> None:
        """`truth` tells which images are of a class, by its number."""
        most_bytes = math.inf if limit == math.inf else piece_bytes(limit)
        self._scores = large_array((classes, images), dtype, most_bytes)
        self._truth = truth
        self.classes = classes

    def add(self, span: slice, scores: np.ndarray) -> None:
        self._scores[:, span] = scores.T

    def curve(self, number: int) -> Curve | None:
        """None also for a class that the model lacks."""
        if number >= self.classes:
            return None
        return Curve.of(np.asarray(self._scores[number]), self._truth(number))
