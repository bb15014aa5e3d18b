"""What `train` says at its end: what was saved, and how good it is."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.labels import label_text, strata_of
from ..data.sketches import sketches
from ..data.splitting import copy_groups
from ..data.tasks import Task
from ..engine.ranks import Ranks
from ..estimators import judging, verdict
from ..estimators.base import Estimator
from ..io.readers.base import Dataset
from ..io.record import HeldOut, Recall
from .training_data import Sets

_WORDS = {
    "validation": ("validation", ""),
    "set aside": ("held-out", " that were set aside"),
    "cross-validation": ("cross-validated", ", each left out of a trial run"),
}


def saved(model: Estimator, path: Path) -> str:
    count = len(model.history_)
    rounds = model.solver_.round if count == 1 else f"{model.solver_.round}s"
    return f"saved {path} after {count} {rounds} ({model.status_})"


def _score_line(name: str, found: HeldOut, task: Task, which: str = "") -> str:
    if task == Task.REGRESS:
        low = "-inf" if found.low is None else f"{found.low:.4f}"
        score = f"R2: {found.score:.4f} (95% interval {low} to {found.high:.4f})"
    else:
        score = f"accuracy: {found.score:.2%} (95% interval {found.low:.1%} to {found.high:.1%})"
    return f"{name} {score}, on {found.images:,} images{which}"


def _recall_line(recall: Recall, classes: np.ndarray) -> str:
    name = label_text(classes[recall.number])
    return (
        f"the decision finds {recall.share:.1%} of the {recall.images:,} held-out images of {name} "
        f"(95% interval {recall.low:.1%} to {recall.high:.1%}), with false alarms on "
        f"{recall.false_alarms:.1%} of the others (95% interval "
        f"{recall.false_alarms_low:.1%} to {recall.false_alarms_high:.1%})"
    )


def _tested(model: Estimator, test: Dataset, ranks: Ranks) -> HeldOut:
    coding = model._coding
    with ranks.together():
        decided = model._answers(test.images, coding.decide)
        own = decided, coding.encode("y", test.y, len(decided)), sketches(test.X, seed=0)
    decided, targets, sketched = map(np.concatenate, zip(*ranks.gather(own), strict=True))
    groups = copy_groups(sketched, strata_of(targets))
    return verdict.scored(decided, targets, np.ones(len(targets)), groups, coding, "test")


def _unjudged(model: Estimator, sets: Sets, ranks: Ranks) -> str:
    """For a run that had no image which it can be sure was never trained on."""
    form = "R2: {:.4f}" if sets.task == Task.REGRESS else "accuracy: {:.2%}"
    if validated := _validation_scores(model):
        score = form.format(max(validated))
        return f"validation {score}, on images that the earlier model may have been trained on"
    X, y = sets.train
    rows = judging.sample_rows(len(X))
    score = form.format(model._score(replace(sets.train, X=X[rows]).images, y[rows], None, ranks))
    return f"training {score}; --valid would measure it on unseen images"


def _validation_scores(model: Estimator) -> list[float]:
    scores = [model.model_.record.start_score, *(r.validation_accuracy for r in model.history_)]
    return [score for score in scores if score is not None]


def scores(model: Estimator, sets: Sets, ranks: Ranks) -> list[str]:
    record = model.model_.record
    validated = _validation_scores(model)
    lines = []
    if found := record.held_out:
        lines += [_recall_line(recall, model.model_.classes) for recall in found.recalls]
        name, which = _WORDS[found.how]
        lines.append(_score_line(name, found, sets.task, which))
    elif validated or not sets.test:
        lines.append(_unjudged(model, sets, ranks))
    if validated and record.start_score == max(validated):
        lines.append("no iteration scored better than the starting weights, which are kept")
    if sets.test:
        lines.append(_score_line("test", _tested(model, sets.test, ranks), sets.task))
    return lines
