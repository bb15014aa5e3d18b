"""Error bars for a fitted model."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..data.splitting import folds_by_content
from ..estimators import familiarity, loading, prediction
from ..estimators.base import Estimator, Unavailable
from ..estimators.coding import check_weights
from ..io import model_file
from ..io.atomic import PathLike
from ..io.model import Posterior
from ..support.arrays import Array, like
from . import noise, posteriors
from .head import check_model, refuse_ranks

_FOLDS = 5
_FEWEST_PROBES = 20  # images that the posterior has not seen, whose variances show what is usual
_MOST_PROBES = 100
_MOST_EXCESS = 1e12  # of an image's strangeness, over the limit of the familiar


def _unseen_variances(
    maker: posteriors.OverTheHead | posteriors.OverLayers,
    posterior: Posterior,
    pixels: Array,
    weights: np.ndarray,
    held_out: np.ndarray,
    noise2: float | None,
) -> np.ndarray:
    """Of the `held_out` rows. If those are too few, a second posterior leaves some images out."""
    rng = np.random.default_rng(0)
    probes = held_out
    if len(probes) < _FEWEST_PROBES:
        probes = np.flatnonzero(weights)
        folds = folds_by_content(pixels, _FOLDS, 0)[probes]
        if (folds != folds[0]).any():
            probes = probes[folds == folds[0]]
            others = weights.copy()
            others[probes] = 0
            posterior = maker.posterior(others, noise2)
    rows = np.sort(rng.permutation(probes)[:_MOST_PROBES])
    return np.maximum(maker.variances(posterior, rows), 0)


class Laplace:
    """A Gaussian posterior around a fitted model's weights, whose precision is their curvature.

    model: a fitted `Classifier` or `Regressor`. Its weights stay as they are.
    trainable: "head" for the output layer. With "all", or a count of layers from the end, each
        layer's curvature is taken as a Kronecker product.

    `fit` takes each real target's noise from the model's errors on images that it was not trained
    on, and then chooses the prior that makes the training data likeliest. It shows them as `noise_`
    and `prior_precision_`, beside `log_evidence_`.

    >>> import gpunewton as gn, numpy as np
    >>> X = np.random.default_rng(0).standard_normal((40, 3))
    >>> y = X[:, 0] > 0
    >>> posterior = gn.Laplace(gn.Classifier().fit(X, y)).fit(X, y)
    >>> near, far = posterior.uncertainty([[0, 1, 0], [0, 30, 0]])
    >>> bool(far > 10 * near)
    True
    """

    _posterior: Posterior | None = None

    def __init__(self, model: Estimator, trainable: str | int = "head") -> None:
        self.model = model
        self.trainable = trainable

    def __getstate__(self) -> dict[str, Any]:
        """The posterior goes within the model's bytes."""
        if self._posterior is None:
            return vars(self)
        model = self.model._with_model(replace(self.model.model_, posterior=self._posterior))
        return {"model": model, "trainable": self.trainable}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        fitted = getattr(self.model, "model_", None)
        if fitted and fitted.posterior:
            self._posterior = fitted.posterior
            self.model.model_ = replace(fitted, posterior=None)

    def __repr__(self) -> str:
        return f"Laplace({self.model!r}, trainable={self.trainable!r})"

    def fit(
        self, X: Array, y: object = None, sample_weight: object = None, *, validation: object = None
    ) -> Self:
        """X, y and `sample_weight` are what the model was trained on. A regressor that held no
        images out takes its noise from `validation`: other images, as a pair or a data set."""
        model = copy.copy(check_model(self.model))  # which a later fit of the original leaves alone
        refuse_ranks(model, "Laplace")
        net = model.network_
        frozen = net.frozen_layers(self.trainable)
        net.warn_if_only_the_head(self.trainable)
        X, y, sample_weight = model._opened(X, y, sample_weight)
        pixels, _ = prediction.admitted(model.model_, model._checked(X))
        given = check_weights(sample_weight, len(pixels))
        given = np.ones(len(pixels)) if given is None else given
        is_trained_on = model._trained_on(X, y)
        weights = np.where(is_trained_on, given, 0.0)
        if not weights.any():
            raise ValueError("X holds no images that the model was trained on")
        held_out = np.flatnonzero(~is_trained_on & (given > 0))
        # The head's exact posterior is over a whole weight and bias of its own.
        is_whole = net.size - net.parameters_before(frozen) == net.nodes[-1].parameter_count
        maker: posteriors.OverTheHead | posteriors.OverLayers
        with model._shown():
            errors = noise.error_variances(model, X, y, weights, validation)
            noise2 = None if errors is None else float(errors.mean())
            if net.leaves_only_head(frozen) and is_whole:
                maker = posteriors.OverTheHead(model, X, y)
            else:
                maker = posteriors.OverLayers(model, X, y, self.trainable)
            posterior = maker.posterior(weights, noise2)
            unseen = _unseen_variances(maker, posterior, pixels, weights, held_out, noise2)
        high = np.quantile(unseen, 1 - familiarity.UNFAMILIAR, axis=0, method="weibull")
        numbers = {"high_variances": high.tolist()}
        if errors is not None:  # a usual image's errors are the noise and the weights' part
            usual = np.minimum(unseen, high).mean(axis=0)
            numbers["output_units"] = (2 * errors / (1 + 2 * usual)).tolist()
        self._posterior = Posterior(posterior.numbers | numbers, posterior.arrays)
        self.model = model
        return self

    @property
    def _fitted(self) -> Posterior:
        if self._posterior is None:
            raise Unavailable("this Laplace is not fitted yet; call fit, or gpunewton.load")
        return self._posterior

    @property
    def prior_precision_(self) -> float:
        return float(self._fitted.numbers["prior_precision"])

    @property
    def log_evidence_(self) -> float:
        """The logarithm of the training data's likelihood under the prior."""
        return float(self._fitted.numbers["log_evidence"])

    @property
    def noise_(self) -> np.ndarray:
        """The standard deviation of each real target about the truth, in its own units."""
        units = self.model.model_.target_units
        if units is None:
            raise Unavailable("noise_ is for a Regressor")
        return np.asarray(np.sqrt(self._output_units / 2) * units[1])

    @property
    def _output_units(self) -> np.ndarray:
        """Each output's loss over its unit is the negative log-likelihood."""
        numbers = self._fitted.numbers
        return np.asarray(numbers.get("output_units", numbers["loss_unit"]))

    def _moments(self, X: Array) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, in the terms of training, and their variances.

        The network is taken to be linear in its weights, so an image that hardly excites it would
        seem the most certain of all. An unfamiliar one is at least as uncertain as the familiar.
        """
        with self.model._shown():
            X = self.model._held(X)
            outputs, variances, strangeness = posteriors.moments(self.model, self._fitted, X)
            if self.model._views > 1:  # the variances stay those of the image itself
                outputs = self.model._answers(X, np.asarray).astype(outputs.dtype)
        least = np.zeros((1, 1))
        if reference := self.model.model_.reference:
            excess = np.minimum(
                strangeness / familiarity.strangeness_limit(reference), _MOST_EXCESS
            )
            least = np.outer(
                np.where(excess > 1, excess, 0), self._fitted.numbers["high_variances"]
            )
        return outputs, self._output_units * np.maximum(variances, least)

    def _moderated(self, X: Array) -> np.ndarray:
        """By the probit approximation of the mean over the posterior. The model's calibration
        already allows for the variances of its own images, so only what exceeds those counts."""
        outputs, variances = self._moments(X)
        slope = math.pi / 8
        if self.model.model_.loss == "cross_entropy":
            outputs -= outputs.mean(axis=1, keepdims=True)
            # Softmax reads differences of two outputs, which vary more than each does.
            slope *= 2 * outputs.shape[1] / max(outputs.shape[1] - 1, 1)
        if (high := self._fitted.numbers.get("high_variances")) is None:  # of an earlier release
            return np.asarray(outputs / np.sqrt(1 + slope * variances))
        widening = (1 + slope * variances.mean(axis=1, keepdims=True)) / (1 + slope * np.mean(high))
        return np.asarray(outputs / np.sqrt(np.maximum(widening, 1)))

    def predict_proba(self, X: Array) -> Array:
        """Each class's probability, which is less extreme where the weights are less certain."""
        if self.model.model_.loss == "squared":
            raise Unavailable("predict_proba needs a model with loss='cross_entropy'")
        return like(X, self.model._coding.probabilities(self._moderated(X)))

    def predict(self, X: Array, return_std: bool = False) -> Any:
        """As the model's. For real targets, `return_std` adds the standard deviation of a new
        measurement, which holds the noise as well as the uncertainty of the weights."""
        model = self.model.model_
        coding = self.model._coding
        if model.target_units is None:
            if return_std:
                raise ValueError("return_std is for a Regressor; for classes, call uncertainty")
            if model.loss == "squared" or "high_variances" in self._fitted.numbers:
                return self.model.predict(X)
            return like(X, coding.decode(coding.decide(self._moderated(X))))
        outputs, variances = self._moments(X)
        values = like(X, coding.decode(outputs))
        spreads = np.sqrt(variances * model.target_units[1] ** 2 + self.noise_**2)
        return (values, like(X, spreads.reshape(values.shape))) if return_std else values

    def uncertainty(self, X: Array) -> Array:
        """The standard deviation of each image's outputs under the posterior. It is large for
        images that are unlike the training set's."""
        variances = self._moments(X)[1]
        if (units := self.model.model_.target_units) is not None:
            variances *= units[1] ** 2
        return like(X, np.sqrt(variances.mean(axis=1)))

    def save(self, path: PathLike) -> None:
        """Writes the model and its posterior as one file, which `gpunewton.load` opens."""
        numbers, arrays = self._fitted
        posterior = Posterior(numbers | {"trainable": self.trainable}, arrays)
        model_file.write(path, replace(self.model._as_it_predicts, run=None, posterior=posterior))


def load(path: PathLike, backend: str = "auto") -> Any:
    """The fitted `Classifier`, `Regressor` or `Laplace` in a file that `save` or `train` wrote.

    A checkpoint gives its best weights so far. `backend` is where it will predict.
    """
    estimator = loading.load(path, backend)
    if (posterior := estimator.model_.posterior) is None:
        return estimator
    estimator.model_ = replace(estimator.model_, posterior=None)
    laplace = Laplace(estimator, posterior.numbers["trainable"])
    laplace._posterior = posterior
    return laplace
