"""`influence`, beside what happens when images are really left out."""

from __future__ import annotations

import copy
from importlib.util import find_spec

import numpy as np

import gpunewton as gn
from gpunewton.estimators.prediction import inputs

from ..data import on_all_images
from ..retraining import Halves, agreement, on_halves
from .check import Check, Wrong, finite
from .jobs import Job
from .probabilities import log_losses
from .score import images_in, trained_by_command
from .trial import Model, Trial

_ASKED_IMAGES = 100
_LEFT_OUT = 5  # of the images that are said to matter most, and as many of the others
_HALVES = 20
_HALVED_JOBS = "scratch/clothes/10/600/clean", "scratch/digits/angle-shift/600/clean"
_VALIDATION_SHARE = 0.2
_FEWEST_TO_SET_ASIDE = {"scratch": 2000, "pretrained": 400}  # images, for a run to do so unasked
_FIRM_C = 0.01  # under which no image is fitted so well that its influence rounds to 0
_ROUNDING = 1e-3  # between two fits on the same images, as a share of their outputs


def _effects(trial: Trial, model: Model) -> np.ndarray:
    data = trial.data
    T, t = data.T[:_ASKED_IMAGES], data.t[:_ASKED_IMAGES]
    return finite(gn.influence(model, data.X, data.y, T, t, **data.weighting))


def _own_effects(trial: Trial) -> np.ndarray:
    return _effects(trial, trial.model)


def _losses(trial: Trial, model: Model) -> np.ndarray:
    T, t = trial.data.T[:_ASKED_IMAGES], trial.data.t[:_ASKED_IMAGES]
    if trial.job.is_regression:
        return np.square(model.predict(T) - t).reshape(len(t), -1).sum(axis=1)
    return log_losses(model.predict_proba(T), t)


def _retrained(trial: Trial, start: Model, rows: np.ndarray) -> Model:
    """To the optimum, as one image moves that less than an early stop would. The optimum is the
    same from any start, and a warm one keeps the preprocessing."""
    data = trial.data
    solver = gn.Newton(50, 1.0, damping=0.0, gradient_tolerance=1e-7)
    model = copy.deepcopy(start)
    model.set_params(warm_start=True, solver=solver, C=trial.model.C_, dtype="float64")
    weighting = {name: weights[rows] for name, weights in data.weighting.items()}
    with on_all_images():
        return model.fit(data.X[rows], data.y[rows], **weighting)


def _said_and_real(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    said = trial.once(_own_effects)
    counted = trial.data.counted
    ranked = counted[np.argsort(-np.linalg.norm(said[:, counted], axis=0))]
    others = trial.rng().choice(ranked[_LEFT_OUT:], _LEFT_OUT, replace=False)
    left_out = np.concatenate([ranked[:_LEFT_OUT], others])

    rows = np.arange(len(trial.data.y))
    whole = _retrained(trial, trial.model, rows)
    after = [_losses(trial, _retrained(trial, whole, np.delete(rows, k))) for k in left_out]
    real = np.array(after) - _losses(trial, whole)
    return said[:, left_out].T.ravel(), real.ravel()


def _correlation(trial: Trial) -> float:
    return np.corrcoef(*trial.once(_said_and_real))[0, 1]


def _size(trial: Trial) -> float:
    said, real = trial.once(_said_and_real)
    return np.linalg.norm(said) / np.linalg.norm(real)


def _largest_at_weight_zero(trial: Trial) -> float:
    return abs(trial.once(_own_effects)[:, trial.data.weights == 0]).max()


def _validation_mismatch(trial: Trial) -> float:
    """If the images without influence are just those that were held out, then holding them out by
    hand gives the same model."""
    data = trial.data
    X, y = data.X, data.y
    model, by_hand = (trial.unfitted().set_params(C=_FIRM_C) for _ in range(2))
    model.fit(X, y, validation=_VALIDATION_SHARE)
    is_trained = _effects(trial, model).any(axis=0)
    if is_trained.all():
        raise Wrong("every image has influence, though a fifth were held out")
    by_hand.fit(X[is_trained], y[is_trained], validation=(X[~is_trained], y[~is_trained]))
    answer = "predict" if trial.job.is_regression else "predict_proba"
    own, other = (getattr(each, answer)(data.T[:_ASKED_IMAGES]) for each in (model, by_hand))
    return np.linalg.norm(own - other) / np.linalg.norm(own)


def _set_aside_with_influence(trial: Trial) -> int:
    """At least so many of the images that `train` says it set aside."""
    line, model = trial.once(trained_by_command)
    if "set aside" not in line:
        raise Wrong("train does not say how many images it set aside")
    without_influence = ~_effects(trial, model).any(axis=0)
    return max(0, images_in(line) - without_influence.sum())


def checks(job: Job) -> list[Check]:
    found = []
    if job.trains_a_head:
        found += [Check("correlation", _correlation, least=0.9), Check("size", _size, 0.5, 2)]
    if job.flaw == "weights":
        found.append(Check("at weight 0", _largest_at_weight_zero, most=0))
    elif job.trains_a_head and job.flaw != "outlier":  # whose influence may round to 0
        found.append(Check("held-out mismatch", _validation_mismatch, most=_ROUNDING))
    elif not job.trains_a_head and job.images >= _FEWEST_TO_SET_ASIDE[job.kind]:
        found.append(Check("set aside yet named", _set_aside_with_influence, most=0))
    return found


# Through all layers. One image moves a whole network less than the noise of training does, so the
# truth is that of leaving out half of them.


def _fitted_on(trial: Trial, rows: np.ndarray | slice) -> Model:
    with on_all_images():
        return trial.unfitted().fit(trial.data.X[rows], trial.data.y[rows])


def _whole(trial: Trial) -> Model:
    return _fitted_on(trial, slice(None))


def _halves(trial: Trial) -> Halves:
    def losses_after(rows: np.ndarray) -> np.ndarray:
        return _losses(trial, _fitted_on(trial, rows))

    return on_halves(len(trial.data.y), _HALVES, losses_after, trial.seed)


def _through_all_layers(trial: Trial) -> np.ndarray:
    data = trial.data
    T, t = data.T[:_ASKED_IMAGES], data.t[:_ASKED_IMAGES]
    return finite(gn.influence(trial.once(_whole), data.X, data.y, T, t, "all"))


def _by_kronfluence(trial: Trial) -> np.ndarray:
    """Of the same network on the same inputs, with real targets in the units of training."""
    import torch

    from ..peers import by_kronfluence

    model, data = trial.once(_whole), trial.data
    fitted = model.model_

    def pairs(X: np.ndarray, y: np.ndarray) -> list[torch.Tensor]:
        images = torch.tensor(inputs(fitted, X).reshape(X.shape)).permute(0, 3, 1, 2)
        if not trial.job.is_regression:
            return [images, torch.tensor(y, dtype=torch.int64)]
        zeros, units = fitted.target_units
        return [images, torch.tensor((y - zeros) / units, dtype=images.dtype)]

    module = gn.to_torch(fitted.network, fitted.theta)
    sets = pairs(data.X, data.y), pairs(data.T[:_ASKED_IMAGES], data.t[:_ASKED_IMAGES])
    units = 1.0 / model._coding.temperature
    if trial.job.is_regression:
        units = torch.tensor(fitted.target_units[1], dtype=torch.float32)
    return finite(by_kronfluence.scores(module, *sets, units=units))


def _score_on_halves(trial: Trial) -> float:
    return trial.once(_halves).score(trial.once(_through_all_layers))


def _size_on_halves(trial: Trial) -> float:
    return trial.once(_halves).size(trial.once(_through_all_layers))


def _score_beyond_the_peers(trial: Trial) -> float:
    return _score_on_halves(trial) - trial.once(_halves).score(trial.once(_by_kronfluence))


def _agreement(trial: Trial) -> float:
    return agreement(trial.once(_through_all_layers), trial.once(_by_kronfluence))


def layer_checks(job: Job) -> list[Check]:
    """An image counts about twice as much in half a set, so the size should be near a half."""
    if job.name not in _HALVED_JOBS:
        return []
    found = [
        Check("score on halves", _score_on_halves, least=0.15),
        Check("size on halves", _size_on_halves, 0.125, 2),
    ]
    if find_spec("kronfluence"):
        found.append(Check("score beyond kronfluence", _score_beyond_the_peers, least=-0.02))
        found.append(Check("like kronfluence", _agreement, least=0.8))
    return found
