"""`familiarity` and `Laplace.uncertainty`, on images that are not of the model's kind."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.metrics import roc_auc_score

from .check import Check, finite
from .jobs import Job
from .trial import Trial

_Strangeness = Callable[[Trial, np.ndarray], np.ndarray]

_DARK_IMAGES = 50
_STRANGERS: dict[str, Callable[[Trial], np.ndarray]] = {
    "other subjects": lambda trial: trial.sources.other_subjects(),
    "black": lambda trial: np.zeros_like(trial.data.T[:1]),
    "white": lambda trial: np.full_like(trial.data.T[:1], 255),
    "dark": lambda trial: trial.data.T[:_DARK_IMAGES] // 30,
}
_ABOUT_5_PERCENT = 0.02, 0.08


def _unfamiliarity(trial: Trial, X: np.ndarray) -> np.ndarray:
    return -finite(trial.model.familiarity(X))


def _uncertainty(trial: Trial, X: np.ndarray) -> np.ndarray:
    return finite(trial.posterior().uncertainty(X)).reshape(len(X), -1).mean(axis=1)


def _of_own_kind(trial: Trial, strangeness: _Strangeness) -> np.ndarray:
    return strangeness(trial, trial.data.T)


def _auroc(trial: Trial, strangeness: _Strangeness, strangers: str) -> float:
    own = trial.once(_of_own_kind, strangeness)
    others = strangeness(trial, _STRANGERS[strangers](trial))
    return roc_auc_score(np.repeat([0, 1], [len(own), len(others)]), np.concatenate([own, others]))


def _rejected(trial: Trial) -> float:
    familiarity = -trial.once(_of_own_kind, _unfamiliarity)
    return np.mean(familiarity < 0.05)


def _auroc_checks(job: Job, strangeness: _Strangeness) -> list[Check]:
    if not job.is_pretrained:
        return []
    return [
        Check(name, partial(_auroc, strangeness=strangeness, strangers=name), least=0.95)
        for name in _STRANGERS
    ]


def familiarity_checks(job: Job) -> list[Check]:
    rejected = Check("own below 0.05", _rejected, *_ABOUT_5_PERCENT)
    return [rejected, *_auroc_checks(job, _unfamiliarity)]


def uncertainty_checks(job: Job) -> list[Check]:
    return _auroc_checks(job, _uncertainty)
