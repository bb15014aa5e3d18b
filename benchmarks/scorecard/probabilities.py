"""The model's probabilities, and the posterior's probabilities and error bars, on fresh images."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from .check import Check, finite
from .jobs import Job
from .trial import Trial

_FEW_IMAGES = 100
_COMPARED_IMAGES = 500  # a posterior over several layers takes a pass for each image and class
_COMPARED_PHOTOS = 120
_SMALLEST_PROBABILITY = 1e-38  # below it, float32 gives 0
_SPREADS_FOR_95 = 1.96


def _as_choices(probabilities: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of several labels is a choice between two classes."""
    probabilities = finite(probabilities)
    if t.ndim == 1:
        return probabilities, t
    present = probabilities.ravel()
    return np.stack([1 - present, present], axis=1), t.ravel()


def log_losses(probabilities: np.ndarray, t: np.ndarray, temperature: float = 1) -> np.ndarray:
    """Of each image."""
    choices, labels = _as_choices(probabilities, t)
    outputs = np.log(np.maximum(choices, _SMALLEST_PROBABILITY)) / temperature
    losses = -log_softmax(outputs, axis=1)[np.arange(len(labels)), labels]
    return losses.reshape(len(t), -1).sum(axis=1)


def overconfidence(probabilities: np.ndarray, t: np.ndarray) -> float:
    choices, labels = _as_choices(probabilities, t)
    return choices.max(axis=1).mean() - np.mean(choices.argmax(axis=1) == labels)


def loss_over_the_best_temperatures(probabilities: np.ndarray, t: np.ndarray) -> float:
    def loss(log_temperature: float) -> float:
        return log_losses(probabilities, t, np.exp(log_temperature)).mean()

    return loss(0) / minimize_scalar(loss, bounds=(-5, 5), method="bounded").fun


def _fresh(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    return trial.model.predict_proba(trial.data.T), trial.data.t


def model_checks(job: Job) -> list[Check]:
    if job.is_regression:
        return []
    gap, ratio = (0.07, 1.2) if job.images <= _FEW_IMAGES else (0.04, 1.08)
    return [
        Check("overconfidence", lambda trial: overconfidence(*trial.once(_fresh)), -gap, gap),
        Check(
            "loss over the best",
            lambda trial: loss_over_the_best_temperatures(*trial.once(_fresh)),
            most=ratio,
        ),
    ]


def _loss_over_the_models(trial: Trial, trainable: str | int) -> float:
    count = _COMPARED_PHOTOS if trial.job.source == "photos" else _COMPARED_IMAGES
    T, t = trial.data.T[:count], trial.data.t[:count]
    posteriors = log_losses(trial.posterior(trainable).predict_proba(T), t)
    return posteriors.mean() / log_losses(trial.model.predict_proba(T), t).mean()


def posterior_checks(job: Job) -> list[Check]:
    if job.is_regression:
        return []
    is_dear = job.is_pretrained and job.images > _FEW_IMAGES
    choices = ["head"] if job.trains_a_head or is_dear else ["head", 3, "all"]
    if job.task == "400":  # each class takes a pass through all the layers for each image
        choices = choices[:2]
    return [
        Check(f"loss with {each}", partial(_loss_over_the_models, trainable=each), most=1.05)
        for each in choices
    ]


def _coverage(trial: Trial) -> np.ndarray:
    t = trial.data.t
    values, spreads = map(finite, trial.posterior().predict(trial.data.T, return_std=True))
    is_covered = abs(values - t) <= _SPREADS_FOR_95 * spreads
    return is_covered.reshape(len(t), -1).mean(axis=0)


def error_bar_checks(job: Job) -> list[Check]:
    if not job.is_regression:
        return []
    return [
        Check(f"{target} covered", lambda trial, k=k: trial.once(_coverage)[k], 0.90, 0.98)
        for k, target in enumerate(job.task.split("-"))
    ]
