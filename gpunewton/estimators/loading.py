"""Estimators from model files, and from pickles of earlier releases."""

from __future__ import annotations

from typing import Any

from ..data.preprocessing import Preprocessing
from ..io import migrations, model_file
from ..io.atomic import PathLike
from ..io.model import Model
from ..nn.layers import Conv, Dense
from ..nn.network import Network
from ..solvers import SOLVERS
from .classifier import Classifier
from .regressor import Regressor


def load(path: PathLike, backend: str = "auto") -> Any:
    """The estimator in a model file. Of a posterior's file, that is its model."""
    model = model_file.read(path)
    settings = model.settings
    classifies = model.target_units is None
    try:
        arguments = {name: settings[name] for name in ("C", "seed", "patience", "preprocess")}
        arguments |= {
            name: settings[name]
            for name in ("pretrained", "trainable", "augment", "precision")
            if name in settings
        }
        if classifies:
            weights = settings.get("class_weight")
            arguments["class_weight"] = dict(weights) if isinstance(weights, list) else weights
            arguments["loss"] = "squared" if model.loss == "squared" else "cross_entropy"
        estimator = (Classifier if classifies else Regressor)(
            settings["preset"] or list(model.network.layers),
            SOLVERS[settings["solver"]["name"]](**settings["solver"]["settings"]),
            backend=backend,
            dtype=model.theta.dtype.name,
            input_shape=model.network.input_shape,
            **arguments,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} has settings that this gpunewton does not know: {error}"
        ) from None
    estimator.model_ = model
    return estimator


migrations.offer_to_old_pickles(Classifier, Model, Network, Conv, Dense, Preprocessing)
