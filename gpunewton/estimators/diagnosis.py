"""Notices a model that has learnt nothing, from its answers on a few of its training images."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..data.tasks import Task
from ..engine.ranks import Ranks
from ..support.arrays import Array, spans
from ..support.text import listed
from .coding import Coding
from .judging import Judge

_FIRST_IMAGES = 256  # of all classes
_MOST_IMAGES = 2000  # of the classes that those leave unpredicted
_MARKS_AT_ONCE = 2**18
_NEAR_CHANCE = 0.1  # of the way from chance to all right
_LEAST_R2 = 0.02

Decide = Callable[[np.ndarray], np.ndarray]  # the decisions for these rows


def _spread(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[:: max(1, len(rows) // count)][:count]


def _advice(C: float) -> str:
    return "train for longer" + (f", or give a larger C than {C:.3g}" if np.isfinite(C) else "")


def _marks(values: np.ndarray, outputs: int) -> np.ndarray:
    """How often each class or label is among them."""
    if values.ndim == 1:
        return np.bincount(values, minlength=outputs)
    return values.sum(axis=0, dtype=np.int64)


def _of_classes(
    decide: Decide, targets: np.ndarray, rows: np.ndarray, coding: Coding, ranks: Ranks, C: float
) -> str | None:
    outputs = len(coding.classes)
    numbers = targets[rows] if targets.ndim == 1 else None

    def rows_of(k: int) -> np.ndarray:
        return rows[targets[rows, k] > 0 if numbers is None else numbers == k]

    def some_of(classes: np.ndarray, in_all: int) -> np.ndarray:
        each = max(2, in_all // len(classes))
        return np.unique(np.concatenate([_spread(rows_of(k), each) for k in classes]))

    def marks_in(values_of: Decide, among: np.ndarray) -> np.ndarray:
        """Of all ranks. With several labels, the rows of all images might not fit the memory."""
        at_once = max(1, _MARKS_AT_ONCE // outputs) if targets.ndim == 2 else max(1, len(among))
        own = np.zeros(outputs, np.int64)
        for span in spans(len(among), at_once):
            own += _marks(values_of(among[span]), outputs)
        return np.asarray(ranks.total(own))

    present = np.flatnonzero(marks_in(targets.__getitem__, rows))
    if not len(present):
        return None
    sample = some_of(present, _FIRST_IMAGES)
    if numbers is None or len(present) == 1:
        missing = present[marks_in(decide, sample)[present] == 0]
    else:
        decided = decide(sample)
        missing = present[ranks.total(_marks(decided, outputs))[present] == 0]
        true = targets[sample]
        right = ranks.total(_marks(true[decided == true], outputs))[present]
        recall = float(np.mean(right / ranks.total(_marks(true, outputs))[present]))
        chance = 1 / len(present)
        is_rare = len(present) == 2 and len(missing) > 0
        if recall <= min(chance + _NEAR_CHANCE * (1 - chance), 3 * chance) and not is_rare:
            return (
                f"the model has learnt next to nothing: it is right on {recall:.0%} of each "
                f"class's training images, where chance gives {chance:.0%}; {_advice(C)}"
            )
    if len(missing):
        missing = missing[marks_in(decide, some_of(missing, _MOST_IMAGES))[missing] == 0]
    if not len(missing):
        return None
    balance = "" if numbers is None else "give class_weight='balanced' (--class-weight balanced), "
    return (
        f"the model never predicts {listed(coding.classes[missing].tolist())}, not even for the "
        f"training images with that label; {balance}{_advice(C)}"
    )


def finding(judge: Judge, theta: Array, ranks: Ranks, C: float) -> str | None:
    """The same on all ranks, which must ask together."""

    def decide(rows: np.ndarray) -> np.ndarray:
        return judge.look(theta, rows)[0]

    _, targets, weights, _ = judge.examples
    rows = np.arange(len(targets)) if weights is None else np.flatnonzero(weights)
    if judge.coding.task != Task.REGRESS:
        return _of_classes(decide, targets, rows, judge.coding, ranks, C)
    sample = _spread(rows, _FIRST_IMAGES)
    true = targets[sample]
    r2 = judge.coding.score(decide(sample), true, None, ranks)
    if r2 >= _LEAST_R2 or not any(ranks.gather(np.abs(true).max(initial=0) > 1e-6)):
        return None
    return (
        f"the model has learnt next to nothing: R² on its training images is {r2:.2f}; {_advice(C)}"
    )
