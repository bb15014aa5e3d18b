"""What `train` says at its end: what was saved, how good it is, and how to use it."""

from __future__ import annotations

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..data.tasks import Task
from ..engine.ranks import Ranks
from ..estimators import judging
from ..io.readers.base import Dataset
from .training_data import Sets


def _score(model: Any, data: Dataset, ranks: Ranks) -> float:
    coding = model._coding
    count = len(data.X)
    with ranks.together():
        predicted = model.predict(data.images) if count else data.y
        decided = coding.encode("the predictions", predicted, count)
        true = coding.encode("the labels", data.y, count)
    return coding.score(decided, true, None, ranks)


def saved(model: Any, path: Path) -> str:
    count = len(model.history_)
    return f"saved {path} after {count} {model.solver_.round}{'s' * (count != 1)} ({model.status_})"


def scores(model: Any, sets: Sets, ranks: Ranks) -> list[str]:
    form = "R2: {:.4f}" if sets.task == Task.REGRESS else "accuracy: {:.2%}"
    record = model.model_.record
    validated = [r.validation_accuracy for r in model.history_ if r.validation_accuracy is not None]
    if (start := record.start_score) is not None:
        validated.append(start)
    lines = [f"validation {form.format(max(validated))}"] if validated else []
    if validated and start == max(validated):
        lines.append("no iteration scored better than the starting weights, which are kept")
    if sets.test:
        lines.append(f"test {form.format(_score(model, sets.test, ranks))}")
    if lines:
        return lines
    if record.set_aside_score:
        score, count = record.set_aside_score
        return [f"held-out {form.format(score)}, on the {count:,} images that were set aside"]
    X, y = sets.train
    rows = judging.sample_rows(len(X))
    score = _score(model, replace(sets.train, X=X[rows], y=y[rows]), ranks)
    return [f"training {form.format(score)}; --valid 0.1 would measure it on unseen images"]


def next_step(path: Path) -> str:
    return f"to use it: gpunewton predict {shlex.quote(str(path))} FOLDER_OR_IMAGES"
