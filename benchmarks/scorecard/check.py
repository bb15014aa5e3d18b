"""A figure with its bounds, and how it is measured and judged."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .trial import Trial


class Wrong(Exception):
    """An answer is such that no figure can be made of it."""


class Outcome(NamedTuple):
    value: float
    reason: str = ""  # why there is no value


class Check(NamedTuple):
    name: str
    measure: Callable[[Trial], float]
    least: float = -math.inf
    most: float = math.inf
    is_pooled: bool = False  # judged over the runs of all jobs together

    def outcome(self, trial: Trial) -> Outcome:
        try:
            value = float(self.measure(trial))
        except Wrong as error:
            return Outcome(math.nan, str(error))
        except Exception as error:
            return Outcome(math.nan, " ".join(f"{type(error).__name__}: {error}".split()))
        return Outcome(value) if math.isfinite(value) else Outcome(math.nan, f"it is {value}")

    def passes(self, outcomes: Sequence[Outcome]) -> bool:
        return self.least <= mean(outcomes) <= self.most


def mean(outcomes: Sequence[Outcome]) -> float:
    return float(np.mean([each.value for each in outcomes]))


def under(bound: float) -> float:
    """The `most` that leaves out the bound itself."""
    return math.nextafter(bound, -math.inf)


def finite(answers: np.ndarray) -> np.ndarray:
    """Counts and ranks would hide a NaN."""
    if not np.isfinite(answers).all():
        raise Wrong("some answers are NaN or infinite")
    return np.asarray(answers, np.float64)
