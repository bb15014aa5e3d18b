"""Error bars for a fitted model."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..estimators import loading
from ..estimators.base import Estimator, Unavailable
from ..io import model_file
from ..io.atomic import PathLike
from ..io.model import Posterior
from ..support.arrays import Array, like
from . import posteriors
from .head import check_model


class Laplace:
    """A Gaussian posterior around a fitted model's weights, whose precision is their curvature.

    model: a fitted `Classifier` or `Regressor`. Its weights stay as they are.
    trainable: "head" for the output layer. With "all", or a count of layers from the end, each
        layer's curvature is taken as a Kronecker product.

    `fit` chooses the prior that makes the training data likeliest, and for real targets their noise
    too. It shows them as `prior_precision_` and `noise_`, beside `log_evidence_`.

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

    def fit(self, X: Array, y: object) -> Self:
        """X and y are the data that the model was trained on."""
        model = copy.copy(check_model(self.model))  # which a later fit of the original leaves alone
        net = model.network_
        frozen = net.frozen_layers(self.trainable)
        # The head's exact posterior is over a whole weight and bias of its own.
        is_whole = net.size - net.parameters_before(frozen) == net.nodes[-1].parameter_count
        with self.model._shown():
            if net.leaves_only_head(frozen) and is_whole:
                self._posterior = posteriors.over_the_head(model, X, y)
            else:
                self._posterior = posteriors.over_layers(model, X, y, self.trainable)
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
        return np.asarray(math.sqrt(self._fitted.numbers["loss_unit"] / 2) * units[1])

    def _moments(self, X: Array) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, in the terms of training, and their variances."""
        numbers = self._fitted.numbers
        compute = posteriors.head_moments if numbers["kind"] == "head" else posteriors.layer_moments
        with self.model._shown():
            outputs, variances = compute(self.model, self._fitted, X)
        return outputs, numbers["loss_unit"] * np.maximum(variances, 0)

    def _moderated(self, X: Array) -> np.ndarray:
        """By the probit approximation of the mean over the posterior."""
        outputs, variances = self._moments(X)
        if self.model.model_.loss == "cross_entropy":
            outputs -= outputs.mean(axis=1, keepdims=True)
            # Softmax reads differences of two outputs, which vary more than each does.
            variances *= 2 * outputs.shape[1] / max(outputs.shape[1] - 1, 1)
        return np.asarray(outputs / np.sqrt(1 + math.pi / 8 * variances))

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
            outputs = self._moments(X)[0] if model.loss == "squared" else self._moderated(X)
            return like(X, coding.decode(coding.decide(outputs)))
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
        model_file.write(path, replace(self.model.model_, run=None, posterior=posterior))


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
