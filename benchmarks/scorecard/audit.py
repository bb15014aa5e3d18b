"""The audit of planted wrong labels, beside scikit-learn's five-fold cross-validation."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.preprocessing import scale

import gpunewton as gn

from .check import Check, finite, under
from .data import Data, with_wrong_labels
from .jobs import Job
from .trial import Model, Trial

_FLIPPED_SHARE = 0.05
_FOLDS = 5


class Flipped(NamedTuple):
    y: np.ndarray
    is_wrong: np.ndarray
    model: Model  # trained on these labels


def _flipped(trial: Trial) -> Flipped:
    """An image's copies get its wrong label too."""
    data, rng = trial.data, trial.rng()
    originals = np.unique(data.origins[data.counted])
    rows = rng.choice(originals, round(_FLIPPED_SHARE * len(originals)), replace=False)
    y = with_wrong_labels(data.y, rows, rng)[data.origins]
    model = trial.unfitted().fit(data.X, y, **data.weighting)
    return Flipped(y, np.isin(data.origins, rows), model)


def _audit_of_flips(trial: Trial) -> Any:
    flipped = trial.once(_flipped)
    return gn.audit(flipped.model, trial.data.X, flipped.y, **trial.data.weighting)


def _doubts(F: np.ndarray, y: np.ndarray, weights: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Of one column of labels. Real targets get a ridge regression."""
    training = F[~is_held], y[~is_held], weights[~is_held]
    if y.dtype.kind == "f":
        ridge = RidgeCV(np.logspace(-1, 4, 6)).fit(*training)
        return abs(ridge.predict(F[is_held]) - y[is_held]) / y.std()
    logistic = LogisticRegression(max_iter=300).fit(*training)
    is_label = y[is_held, None] == logistic.classes_
    return 1 - logistic.predict_proba(F[is_held]).sum(axis=1, where=is_label)


def cross_validated_doubts(features: np.ndarray, y: np.ndarray, data: Data) -> np.ndarray:
    """The folds share out each class, and keep an image's copies together."""
    columns = y.reshape(len(y), -1).T
    weights = np.ones(len(y)) if data.weights is None else data.weights
    originals = np.unique(data.origins)
    by_label = originals[np.argsort(columns[0, originals], kind="stable")]
    folds = (np.argsort(by_label) % _FOLDS)[data.origins]
    F = scale(finite(features))
    doubts = np.empty(len(y))
    for fold in range(_FOLDS):
        is_held = folds == fold
        doubts[is_held] = np.max([_doubts(F, each, weights, is_held) for each in columns], axis=0)
    return doubts


def _among_the_first(trial: Trial, suspicion: np.ndarray) -> int:
    """How many flips there are in as many ranks."""
    counted = trial.data.counted
    is_wrong = trial.once(_flipped).is_wrong[counted]
    ranked = np.argsort(-finite(suspicion)[counted], kind="stable")
    return is_wrong[ranked[: is_wrong.sum()]].sum()


def _flips_beyond_cross_validation(trial: Trial) -> int:
    data, flipped = trial.data, trial.once(_flipped)
    found = _among_the_first(trial, trial.once(_audit_of_flips).suspicion)
    features = data.X if trial.job.kind == "features" else flipped.model.embed(data.X)
    return found - _among_the_first(trial, cross_validated_doubts(features, flipped.y, data))


def _flagged_rows(data: Data, flagged: np.ndarray) -> np.ndarray:
    return np.intersect1d(np.arange(len(data.y))[flagged], data.counted)


def _wrong_among_the_flagged(trial: Trial) -> float:
    rows = _flagged_rows(trial.data, trial.once(_audit_of_flips).flagged)
    return trial.once(_flipped).is_wrong[rows].mean() if len(rows) else 0.0


def _flagged_when_clean(trial: Trial) -> float:
    data = trial.data
    found = gn.audit(trial.model, data.X, data.y, **data.weighting)
    return len(_flagged_rows(data, found.flagged)) / len(data.counted)


def checks(job: Job) -> list[Check]:
    return [
        Check("flips beyond five-fold", _flips_beyond_cross_validation, least=0),
        Check("flagged and wrong", _wrong_among_the_flagged, least=0.5),
        Check("flagged when clean", _flagged_when_clean, most=under(0.03)),
    ]
