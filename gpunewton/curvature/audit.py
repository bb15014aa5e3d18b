"""Finds the labels that are likely to be wrong.

A model has learnt the wrong labels of its own training images, so its answers hide them. A new
output layer, asked what it would say of each image had that been left out, does not. An image that
the model never saw is best judged by the model itself. So both opinions count.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ..data.tasks import Task
from ..estimators.base import Estimator
from ..estimators.classifier import Classifier
from ..estimators.regressor import Regressor
from ..support import progress
from ..support.arrays import Array
from . import head
from .near_duplicates import duplicate_of

_FEWEST_TO_REFIT = 10  # images
# In units of the features' total variance. On features that have learnt the labels,
# cross-validation would choose next to none, and one Newton step would then overshoot wildly.
_WEIGHT_DECAY = 1e-4
_NORMAL_MEDIAN = 0.6745  # of the absolute value, in standard deviations

_Judged = tuple[np.ndarray, np.ndarray]  # suspicions and suggestions, from two opinions


@dataclass(frozen=True, eq=False)
class Audit:
    """Each array has one entry for each image."""

    suspicion: np.ndarray  # from 0 to 1; the higher, the likelier its label is wrong
    suggested: np.ndarray  # the likeliest other class; or the marks or values that are expected
    duplicate_of: np.ndarray  # the first image that it nearly equals, or -1


def _unspoilt_features(model: Estimator, X: Array, embedded: np.ndarray) -> np.ndarray:
    """Fine-tuned layers have learnt the wrong labels too, but the frozen ones have not."""
    net = model.network_
    frozen = model.model_.record.recipe.frozen_layers
    if net.weighted[0].layer >= frozen or net.leaves_only_head(frozen):
        return embedded
    last = net.nodes[net.nodes_before(frozen) - 1]

    def pooled(outputs: np.ndarray) -> np.ndarray:
        return np.asarray(outputs.reshape(len(outputs), *last.out_shape).mean(axis=(1, 2)))

    return model._serving(X, nodes=last.index + 1).answers(pooled)


def _left_out(model: Estimator, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The outputs of a new output layer, in the targets' units, each without its own image."""
    kind = Regressor if model.model_.task == Task.REGRESS else Classifier
    C = 1 / (_WEIGHT_DECAY * features.size)
    fresh = kind(C=C, backend=model.backend, memory_limit=model.memory_limit)
    # Its warnings would speak of a model that nobody sees.
    with warnings.catch_warnings(action="ignore"), progress.job("fitting a new output layer"):
        fresh.fit(features, targets)
    seen = head.seen_by(fresh, features, targets)
    place = head.Workplace(fresh)
    inverse = head.HeadCurvature(place, seen).inverse(1 / fresh.C_)
    outputs = head.leaving_out(place, seen, inverse)[1]
    coding = fresh._coding
    return coding.decode(outputs) if coding.task == Task.REGRESS else coding.probabilities(outputs)


def _of_classes(own: np.ndarray, other: np.ndarray, numbers: np.ndarray) -> _Judged:
    images = np.arange(len(numbers))
    suspicion = 1 - np.sqrt(own[images, numbers] * other[images, numbers])
    # Where the model is sure of a label that it has learnt, its second choice says little.
    support = own + other
    support[images, numbers] = -1
    return suspicion, support.argmax(axis=1)


def _of_marks(own: np.ndarray, other: np.ndarray, marks: np.ndarray) -> _Judged:
    opinions = np.stack([own, other])
    doubts = 1 - np.sqrt(np.where(marks, opinions, 1 - opinions).prod(axis=0))
    changed = doubts >= np.minimum(0.5, doubts.max(axis=1, keepdims=True))
    return doubts.max(axis=1), np.where(changed, 1 - marks, marks).astype(np.int64)


def _of_values(own: np.ndarray, other: np.ndarray, values: np.ndarray) -> _Judged:
    expected = (own + other) / 2
    errors = np.abs(expected - values)
    usual = np.maximum(np.median(errors, axis=0) / _NORMAL_MEDIAN, 1e-9)
    deviations = (errors / usual).max(axis=1)
    return deviations**2 / (deviations**2 + 9), expected  # a half at three deviations


def audit(model: Estimator, X: Array, y: object) -> Audit:
    """Judges the labels y of the images X, which the model may or may not have been trained on.

    The result has three arrays, with one entry for each image. `suspicion` lies between 0 and 1,
    and is highest where the label is likeliest to be wrong. `suggested` is the likeliest other
    class. `duplicate_of` is the index of an earlier image that this one nearly equals, or -1.

    >>> import gpunewton as gn, numpy as np
    >>> X = np.linspace(-1, 1, 40)[:, None]
    >>> y = np.where(X[:, 0] > 0, "right", "left")
    >>> y[3] = "right"
    >>> found = gn.audit(gn.Classifier().fit(X, y), X, y)
    >>> int(found.suspicion.argmax()), str(found.suggested[3])
    (3, 'left')
    """
    coding = head.check_model(model)._coding
    with model._shown():
        seen = head.seen_by(model, X, y)
        targets = coding.encode("y", y, len(seen.features))
        features = _unspoilt_features(model, X, seen.features)
        own = coding.scores(seen.outputs)
        if coding.loss == "squared" and coding.task != Task.REGRESS:
            own = np.clip(own, 1e-3, 1 - 1e-3)
        other = own.copy()
        if len(targets) >= _FEWEST_TO_REFIT and (targets != targets[0]).any():
            present = np.unique(targets) if coding.task == Task.CLASSIFY else slice(None)
            other[:, present] = _left_out(model, features, targets)
        duplicates = duplicate_of(model, X, features)
    judges = {Task.CLASSIFY: _of_classes, Task.MULTILABEL: _of_marks, Task.REGRESS: _of_values}
    suspicion, suggested = judges[coding.task](own, other, targets)
    return Audit(suspicion, coding.decode(suggested), duplicates)
