"""How well some weights do on some images, in the terms that a user knows."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..data.sketches import sketches
from ..data.sources import Subset
from ..data.tasks import Task
from ..engine.feed import Feed
from ..engine.function import BatchFunction
from ..engine.inference import Visit
from ..engine.ranks import Ranks
from ..support import progress
from ..support.arrays import Array, to_host
from .coding import Coding
from .examples import Examples
from .verdict import Answers

_FEWEST_SAMPLED = 100
_MOST_SAMPLED = 1000


class Grade(NamedTuple):
    loss: float  # the mean, with no regulariser and no smoothing
    score: float  # the accuracy, or R²


class Standing(NamedTuple):
    """After an iteration."""

    training: Grade | None  # on a sample
    validation: Grade | None

    def phrases(self, task: Task) -> list[str]:
        name, form = ("R²", ".3f") if task == Task.REGRESS else ("accuracy", ".1%")
        phrases = []
        if self.training:
            phrases += [f"loss {self.training.loss:.3g}", f"{name} {self.training.score:{form}}"]
        if self.validation:
            phrases.append(f"validation {self.validation.score:{form}}")
        return phrases


def sample_rows(images: int) -> np.ndarray:
    """Few enough to cost little beside an epoch, and the same at each call."""
    count = min(images, max(_FEWEST_SAMPLED, min(_MOST_SAMPLED, images // 10)))
    return np.sort(np.random.default_rng(0).choice(images, count, replace=False))


class Judge(NamedTuple):
    """Its methods take some `rows` of this rank's examples, or None for all."""

    function: BatchFunction
    feed: Feed  # of the examples' images
    examples: Examples
    coding: Coding
    pixels: Array  # the images themselves, where the examples hold what frozen layers made of them
    from_pixels: Callable[[Array, np.ndarray | None, Visit], None] | None = None  # see viewing.py

    def _visit(self, theta: Array, rows: np.ndarray | None, visit: Visit) -> None:
        with progress.uncounted():
            if self.from_pixels:
                self.from_pixels(theta, rows, visit)
            else:
                self.function.visit_outputs(theta, self.feed.select(rows), visit)

    def look(self, theta: Array, rows: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each image's decision, and its loss."""
        encoded = self.examples.targets if rows is None else self.examples.targets[rows]
        targets = self.coding.targets(encoded, None)
        is_real = self.coding.task == Task.REGRESS
        decided = np.empty_like(encoded, self.function.device.dtype if is_real else None)
        losses = np.empty(len(encoded))

        def keep(span: slice, chunk: Array) -> None:
            outputs = to_host(chunk)
            decided[span] = self.coding.decide(outputs)
            wanted = targets.take(span).as_rows(outputs.shape[1], outputs.dtype)
            losses[span] = self.function.loss.values(outputs, wanted)

        self._visit(theta, rows, keep)
        return decided, losses

    def errors(self, theta: Array, rows: np.ndarray) -> np.ndarray:
        """Each image's loss and squared error, as two columns. Under cross-entropy the second is
        of the probabilities: the Brier score."""
        targets = self.coding.targets(self.examples.targets[rows], None)
        loss, errors = self.function.loss, np.empty((len(rows), 2))

        def keep(span: slice, chunk: Array) -> None:
            outputs = to_host(chunk)
            wanted = targets.take(span).as_rows(outputs.shape[1], outputs.dtype)
            errors[span, 0] = loss.values(outputs, wanted)
            errors[span, 1] = np.square(loss.derivative(outputs, wanted)).sum(axis=1)

        self._visit(theta, rows, keep)
        return errors

    def grade(self, theta: Array, ranks: Ranks, rows: np.ndarray | None = None) -> Grade:
        """All the `ranks` must ask together."""
        decided, losses = self.look(theta, rows)
        taken = self.examples if rows is None else self.examples.take(rows)
        weights = taken.weights_or_ones
        score = self.coding.score(decided, taken.targets, weights, ranks)
        with np.errstate(all="ignore"):
            mean = float(ranks.total(weights @ losses) / ranks.total(weights.sum()))
        return Grade(mean if math.isfinite(mean) else math.nan, score)

    def answers(self, theta: Array, ranks: Ranks, rows: np.ndarray) -> Answers:
        """Of all the `ranks`, which must ask together."""
        rows = rows[self.examples.weights_or_ones[rows] > 0]
        taken = self.examples.take(rows)
        outputs = np.empty((len(rows), self.function.net.classes), self.function.device.dtype)

        def keep(span: slice, chunk: Array) -> None:
            outputs[span] = to_host(chunk)

        self._visit(theta, rows, keep)
        sketched = sketches(Subset(self.pixels, rows), seed=0)
        own = Answers(outputs, taken.targets, taken.weights_or_ones, sketched)
        return Answers.joined(ranks.gather(own))
