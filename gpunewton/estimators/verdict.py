"""What the answers for images that were not trained on say of a model: its temperature, its
decision, its score and the size of its errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.labels import strata_of
from ..data.splitting import copy_groups
from ..data.tasks import Task
from ..engine.ranks import Ranks
from ..io.record import HeldOut, Recall
from ..nn.losses import LOSSES
from ..support import intervals
from ..support.arrays import spans
from . import calibration, decision
from .coding import Coding

_VALUES_AT_ONCE = 2**15
_COVERED = 0.95


class Answers(NamedTuple):
    """For images of all ranks, whose weights are not 0."""

    outputs: np.ndarray
    targets: np.ndarray  # as `Coding.encode` gives them
    weights: np.ndarray
    sketches: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Answers]) -> Answers:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def groups(self) -> np.ndarray:
        return copy_groups(self.sketches, strata_of(self.targets))


def temperature(answers: Answers, groups: np.ndarray, coding: Coding, expected: float) -> float:
    outputs, encoded, weights, _ = answers
    tried = calibration.tried_temperatures(expected)
    loss = LOSSES[coding.loss]
    losses = np.empty((len(outputs), len(tried)))
    for span in spans(len(outputs), max(1, _VALUES_AT_ONCE // coding.outputs)):
        wanted = coding.targets(encoded[span], None).as_rows(coding.outputs, outputs.dtype)
        for column, each in enumerate(tried):
            losses[span, column] = loss.values(outputs[span] / each, wanted)
    counts = weights * (intervals.independent_images(weights, groups) / weights.sum())
    if coding.task == Task.CLASSIFY:
        counts[encoded < 0] = 0  # a label that is none of the classes
    return calibration.temperature(losses, counts, expected)


def _error_bounds(errors: np.ndarray, weights: np.ndarray, images: float) -> np.ndarray:
    """A new error is as likely to be the largest as any of these."""
    level = min(1.0, _COVERED * (images + 1) / images)
    bounds = [
        np.quantile(own, level, weights=weights, method="inverted_cdf") for own in np.abs(errors).T
    ]
    return np.array(bounds)


def _recall(
    number: int, decided: np.ndarray, targets: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> Recall:
    has = decision.belongs(targets, number)
    is_called = decision.belongs(decided, number)

    def called(among: np.ndarray) -> tuple[float, float, float]:
        """The share of those images, with its interval."""
        if not among.any():
            return 0.0, 0.0, 1.0
        share = float(np.average(is_called[among], weights=weights[among]))
        images = intervals.independent_images(weights[among], groups[among])
        return share, *intervals.of_share(share, images)

    return Recall(number, *called(has), int(has.sum()), *called(~has))


def scored(
    decided: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    coding: Coding,
    how: str,
    recalled: Sequence[int] = (),
) -> HeldOut:
    """From what `Coding.decide` gave for each image."""
    score = coding.score(decided, targets, weights, Ranks())
    images = intervals.independent_images(weights, groups)
    if coding.units is None:
        recalls = tuple(_recall(number, decided, targets, weights, groups) for number in recalled)
        return HeldOut(how, score, *intervals.of_share(score, images), len(targets), None, recalls)
    low, high = intervals.of_r_squared(decided, targets, weights, groups)
    bounds = _error_bounds(decided - targets, weights, images) * coding.units[1]
    lowest = low if math.isfinite(low) else None
    return HeldOut(how, score, lowest, high, len(targets), tuple(bounds.tolist()))


def with_decision(
    answers: Answers, groups: np.ndarray, coding: Coding, recalls: dict[int, float]
) -> Coding:
    if not recalls:
        return coding
    outputs, encoded, _, _ = answers
    shifts = decision.shifts_for_recalls(recalls, coding, outputs, encoded, groups)
    return replace(coding, shifts=shifts)
