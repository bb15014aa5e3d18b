"""Least squares on real targets, the classic use of Gauss-Newton."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from ..data.tasks import Task
from .base import Estimator
from .coding import Coding


@dataclass(eq=False, repr=False)
class Regressor(Estimator):
    """Predicts one real value an image, or several.

    Its arguments are `Classifier`'s, without `loss`, `class_weight` and `recall`. It trains on the
    targets in units of their spread, and its `score` is R².

    >>> import gpunewton as gn, numpy as np
    >>> X = np.random.default_rng(0).random((50, 4, 4))
    >>> model = gn.Regressor([], gn.Newton(20, 1.0), C=100, preprocess="none")
    >>> model.fit(X, 100 * X[:, 0, 0]).score(X, 100 * X[:, 0, 0]) > 0.99
    True
    """

    loss: str = field(default="squared", init=False)
    class_weight: None = field(default=None, init=False)
    recall: None = field(default=None, init=False)

    _find_coding = staticmethod(Coding.to_regress)

    @classmethod
    def from_torch(
        cls, module: Any, shape: Sequence[int], names: object = None, **settings: Any
    ) -> Self:
        """As `Classifier.from_torch`. It predicts the module's outputs, after any final sigmoid or
        softmax. The commands take a table's columns by the outputs' `names`."""
        return cls._from_torch(module, shape, Task.REGRESS, names, settings)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(three_d_array=True),
        )
