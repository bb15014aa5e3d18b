"""Least squares on real targets, the classic use of Gauss-Newton."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..nn.layers import Layer
from ..nn.network import Network
from ..solvers.base import AnySolver
from ..support.arrays import Array, like
from .base import Estimator
from .tasks import Task


class Regressor(Estimator):
    """Predicts one real value an image, or several.

    Its arguments are `Classifier`'s, without `loss` and `class_weight`. It trains on the targets in
    units of their spread, and its `score` is R².

    >>> import gpunewton as gn, numpy as np
    >>> X = np.random.default_rng(0).random((50, 4, 4))
    >>> model = gn.Regressor([], gn.Newton(20, 1.0), C=100, preprocess="none")
    >>> model.fit(X, 100 * X[:, 0, 0]).score(X, 100 * X[:, 0, 0]) > 0.99
    True
    """

    _find_task = staticmethod(Task.to_regress)

    def __init__(
        self,
        network: str | Sequence[Layer] | Network = "cnn3",
        solver: AnySolver | str = "auto",
        *,
        C: float | None = None,
        preprocess: str = "auto",
        backend: str = "auto",
        dtype: Any = "float32",
        seed: int | None = 0,
        verbose: bool | int = False,
        input_shape: Sequence[int] | None = None,
        patience: int | None = None,
        memory_limit: int | str | None = None,
        comm: Any = None,
        pretrained: Any = None,
        trainable: str | int = "auto",
        augment: Sequence[str] | None = None,
        warm_start: bool = False,
        precision: str = "auto",
    ) -> None:
        self._keep_arguments(locals())

    def predict(self, X: Any) -> Array:
        """Shaped as the training targets were."""
        model = self._fitted
        outputs = self._answers(X, np.asarray)
        assert model.target_units is not None
        values = outputs * model.target_units[1] + model.target_units[0]
        return like(X, values[:, 0] if model.task == "value" else values)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(three_d_array=True),
        )
