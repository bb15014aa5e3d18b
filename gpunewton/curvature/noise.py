"""How far a regressor's answers are off on images that it was not trained on.

Its errors on the training set say little of that: a network can learn the noise by heart.
"""

from __future__ import annotations

import copy
import warnings
from typing import Any

import numpy as np

from ..estimators.base import Estimator
from ..support import progress
from ..support.arrays import Array
from . import head, posteriors
from .head_inverse import HeadCurvature

_COVERED = 0.95
_SPREADS_FOR_95 = 1.959964
_FEWEST_FOR_A_QUANTILE = 19  # errors, of which the largest is then the bound
_FEWEST_TO_TRAIN_AGAIN = 10  # images
_VALIDATION_SHARES = 0.2, 0.5
_WANTED_ERRORS = 40
_LEAST_PRIOR = 1e-9  # of the largest eigenvalue


def _of_a_second_model(model: Estimator, X: Array, y: object, weights: np.ndarray) -> np.ndarray:
    second = copy.copy(model).set_params(solver=model.solver_, C=model.C_, warm_start=False)
    share = float(np.clip(_WANTED_ERRORS / np.count_nonzero(weights), *_VALIDATION_SHARES))
    progress.say("no image was held out, so a second model is trained to measure the errors")
    held_out = second.fit(X, y, weights, validation=share).model_.record.held_out
    if held_out is None:
        raise ValueError("the model's errors cannot be measured, as training it again broke down")
    return np.array(held_out.error_bounds)


def _leaving_each_out(model: Estimator, seen: head.Seen) -> np.ndarray:
    """Of the output layer, in the terms of training."""
    place = head.Workplace(model)
    curvature = HeadCurvature(place, seen)
    prior = max(1 / model.C_, _LEAST_PRIOR * curvature.eigenvalues.max())
    spreads = curvature.inverse(prior).variances(
        place, seen.features, np.eye(1, model.network_.classes)
    )
    leverages = 2 * seen.weights[:, None] * spreads
    return _bounds((abs(seen.outputs - seen.targets) / (1 - leverages))[seen.weights > 0])


def _errors(model: Estimator, X: Array, y: object, name: str) -> np.ndarray:
    """In the terms of training."""
    outputs = model._answers(X, np.asarray)
    return np.asarray(abs(outputs - model._coding.encode(name, y, len(outputs))))


def _of_validation(model: Estimator, validation: Any) -> np.ndarray:
    is_pair = isinstance(validation, list | tuple) and len(validation) == 2
    X, y = validation if is_pair else (validation, None)
    X, y, _ = model._opened(X, y, name="validation")
    if y is None:
        raise ValueError("validation must be a pair (X, y), or a PyTorch data set with targets")
    if not len(errors := _errors(model, X, y, "validation y")):
        raise ValueError("the validation set holds no images")
    return _bounds(errors)


def _bounds(errors: np.ndarray) -> np.ndarray:
    from scipy.special import stdtrit

    if len(errors) >= _FEWEST_FOR_A_QUANTILE:
        return np.asarray(np.quantile(errors, _COVERED, axis=0, method="weibull"))
    spread = np.sqrt(np.square(errors).mean(axis=0))
    return np.asarray(stdtrit(len(errors), (1 + _COVERED) / 2) * spread)


def _error_bounds(model: Estimator, X: Array, y: object, weights: np.ndarray) -> np.ndarray:
    """In the targets' own units."""
    fitted = model.model_
    record = fitted.record
    assert fitted.target_units is not None
    if record.held_out and record.held_out.error_bounds:
        return np.array(record.held_out.error_bounds)
    if record.is_imported:
        warnings.warn(
            "the error bars may be too narrow, as the noise is taken from the errors on the "
            "module's own training images; give Laplace.fit other images as validation=",
            stacklevel=5,
        )
        return np.asarray(_bounds(_errors(model, X, y, "y")[weights > 0]) * fitted.target_units[1])
    net = fitted.network
    is_linear = len(net.weighted) == 1
    is_pretrained = record.options.pretrained is not None
    only_head = is_linear or (is_pretrained and net.leaves_only_head(record.recipe.frozen_layers))
    if not only_head:
        if not is_pretrained and np.count_nonzero(weights) >= _FEWEST_TO_TRAIN_AGAIN:
            return _of_a_second_model(model, X, y, weights)
        warnings.warn(
            "the error bars may be too narrow, as this model held no images out and cannot be "
            "trained again here; give Laplace.fit other images as validation=",
            stacklevel=5,
        )
    seen = posteriors.seen_within_the_limit(model, X, y)
    return np.asarray(
        _leaving_each_out(model, seen._replace(weights=weights)) * fitted.target_units[1]
    )


def error_variances(
    model: Estimator, X: Array, y: object, weights: np.ndarray, validation: object = None
) -> np.ndarray | None:
    """For each real target, in the terms of training: that of the normal distribution which has 95%
    of its errors within the same bounds. A few wild ones so change nothing."""
    if (units := model.model_.target_units) is None:
        if validation is not None:
            raise ValueError("validation gives the noise of a Regressor; a Classifier takes none")
        return None
    if validation is not None:
        return np.asarray(np.square(_of_validation(model, validation) / _SPREADS_FOR_95))
    return np.asarray(np.square(_error_bounds(model, X, y, weights) / units[1] / _SPREADS_FOR_95))
