"""Estimators from model files, and from pickles of earlier releases."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from ..data.preprocessing import Preprocessing
from ..io import model_file
from ..io.atomic import PathLike
from ..io.model import Model
from ..nn.layers import Conv, Dense
from ..nn.network import Network
from ..solvers import SOLVERS
from .classifier import Classifier
from .regressor import Regressor


def load(path: PathLike, backend: str = "auto") -> Any:
    """The `Classifier` or `Regressor` in a file that `save` wrote, or a checkpoint's best so
    far."""
    model = model_file.read(path)
    settings, classifies = model.settings, model.target_units is None
    try:
        arguments = {name: settings[name] for name in ("C", "seed", "patience")}
        arguments |= {
            name: settings[name]
            for name in ("pretrained", "trainable", "augment")
            if name in settings
        }
        if classifies:
            weights = settings.get("class_weight")
            arguments["class_weight"] = dict(weights) if isinstance(weights, list) else weights
            arguments["loss"] = "squared" if model.loss == "squared" else "cross_entropy"
        estimator = (Classifier if classifies else Regressor)(
            settings["preset"] or list(model.network.layers),
            SOLVERS[settings["solver"]["name"]](**settings["solver"]["settings"]),
            preprocess=model.preprocessing.kind,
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


class _Unused:
    """What a pickle holds, and its owner now works out anew."""


# A pickle names each class by the module that it had when it was written.
_FIRST_RELEASE: dict[str, dict[str, type]] = {
    "classifier": {"Classifier": Classifier},
    "model": {"Model": Model},
    "network": {"Network": Network, "Conv": Conv, "Dense": Dense, "Stage": _Unused},
    "preprocessing": {"Preprocessing": Preprocessing},
    "team": {"Team": _Unused},
}
for _name, _classes in _FIRST_RELEASE.items():
    vars(sys.modules.setdefault(f"gpunewton.{_name}", ModuleType(f"gpunewton.{_name}"))).update(
        _classes
    )
