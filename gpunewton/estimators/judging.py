"""How well some weights do on some images, in the terms that a user knows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..engine.feed import Feed
from ..engine.objective import Objective
from ..engine.ranks import Ranks
from ..nn.losses import BuiltIn, Targets
from ..support import progress
from ..support.arrays import Array, to_host
from .examples import Examples
from .tasks import Task

_FEWEST_SAMPLED = 100
_MOST_SAMPLED = 1000


class Marks(NamedTuple):
    loss: float  # the mean, with no regulariser and no smoothing
    score: float  # the accuracy, or R²


class Standing(NamedTuple):
    """After an iteration."""

    training: Marks | None  # on a sample
    validation: Marks | None

    def describe(self, task: Task) -> str:
        form = "accuracy {:.1%}" if task.units is None else "R² {:.3f}"
        parts = []
        if self.training:
            parts += [f"loss {self.training.loss:.3g}", form.format(self.training.score)]
        if self.validation:
            parts.append(f"validation {form.format(self.validation.score).split()[1]}")
        return ", ".join(parts)


def sample_rows(images: int) -> np.ndarray:
    """Few enough to cost little beside an epoch, and the same at each call."""
    count = min(images, max(_FEWEST_SAMPLED, min(_MOST_SAMPLED, images // 10)))
    return np.sort(np.random.default_rng(0).choice(images, count, replace=False))


def marks(
    f: Objective,
    theta: Array,
    feed: Feed,
    examples: Examples,
    task: Task,
    ranks: Ranks,
    rows: np.ndarray | None = None,
) -> Marks:
    """Of the `feed`'s images, or those `rows` of them. All the `ranks` must ask together."""
    loss = f.loss
    assert isinstance(loss, BuiltIn)
    targets = Targets(examples.targets, examples.weights)
    targets = targets if rows is None else targets.take(rows)
    decided = np.empty_like(targets.values, None if task.units is None else f.device.dtype)
    losses = np.empty(len(decided))

    def keep(span: slice, chunk: Array) -> None:
        outputs = to_host(chunk)
        decided[span] = task.decide(outputs, loss.name)
        losses[span] = loss.values(outputs, targets.take(span).as_rows(f.net.classes, chunk.dtype))

    with progress.part(0, 0):
        f.visit_outputs(theta, feed, feed.select(rows), keep)
    weights = np.ones(len(losses)) if targets.weights is None else targets.weights
    score = task.score(decided, targets.values, weights, ranks)
    with np.errstate(all="ignore"):
        mean = float(ranks.total(weights @ losses) / ranks.total(weights.sum()))
    return Marks(mean if math.isfinite(mean) else math.nan, score)
