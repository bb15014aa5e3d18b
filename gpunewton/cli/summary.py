"""What `train` says at its end: what was saved, and how good it is."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ..data.tasks import Task
from ..engine.ranks import Ranks
from ..estimators import judging
from ..estimators.base import Estimator
from .training_data import Sets


def saved(model: Estimator, path: Path) -> str:
    count = len(model.history_)
    rounds = model.solver_.round if count == 1 else f"{model.solver_.round}s"
    return f"saved {path} after {count} {rounds} ({model.status_})"


def scores(model: Estimator, sets: Sets, ranks: Ranks) -> list[str]:
    form = "R2: {:.4f}" if sets.task == Task.REGRESS else "accuracy: {:.2%}"
    record = model.model_.record
    validated = [r.validation_accuracy for r in model.history_ if r.validation_accuracy is not None]
    if (start := record.start_score) is not None:
        validated.append(start)
    lines = [f"validation {form.format(max(validated))}"] if validated else []
    if validated and start == max(validated):
        lines.append("no iteration scored better than the starting weights, which are kept")
    if sets.test:
        score = model._score(sets.test.images, sets.test.y, None, ranks)
        lines.append(f"test {form.format(score)}")
    if lines:
        return lines
    if record.set_aside_score:
        score, count = record.set_aside_score
        return [f"held-out {form.format(score)}, on the {count:,} images that were set aside"]
    X, y = sets.train
    rows = judging.sample_rows(len(X))
    score = model._score(replace(sets.train, X=X[rows]).images, y[rows], None, ranks)
    return [f"training {form.format(score)}; --valid 0.1 would measure it on unseen images"]
