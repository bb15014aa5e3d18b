"""The estimator that most users need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..io.atomic import PathLike
from ..nn.layers import Layer
from ..nn.losses import sigmoid, softmax
from ..nn.network import Network
from ..solvers.base import Solver
from ..support.arrays import Array, like
from . import defaults
from .base import Estimator, Unavailable
from .tasks import Task


class Classifier(Estimator):
    """A convolutional network, with its labels and preprocessing. docs/api.md has every argument.

    >>> import gpunewton as gn, numpy as np
    >>> X, y = np.array([np.eye(4), 1 - np.eye(4)] * 20), ["line", "gap"] * 20
    >>> model = gn.Classifier([gn.Conv(4, 3, pool=2)], gn.Newton(max_iter=10), C=1).fit(X, y)
    >>> model.predict(X[:2]).tolist()
    ['line', 'gap']
    """

    _find_task = staticmethod(Task.to_classify)

    def __init__(
        self,
        network: str | Sequence[Layer] | Network = "cnn3",
        solver: Solver | str | None = None,
        *,
        loss: str | None = None,
        C: float | None = None,
        preprocess: str = "paper",
        backend: str = "auto",
        dtype: Any = "float32",
        seed: int | None = 0,
        verbose: bool = False,
        input_shape: Sequence[int] | None = None,
        patience: int | None = None,
        memory_limit: int | str | None = None,
        comm: Any = None,
        pretrained: PathLike | None = None,
        trainable: str | int = "auto",
        augment: Sequence[str] | None = None,
        warm_start: bool = False,
        class_weight: str | dict[Any, float] | None = None,
    ) -> None:
        self._keep_arguments(locals())

    @property
    def classes_(self) -> np.ndarray:
        return self._fitted.classes

    def decision_function(self, X: Any) -> Array:
        """The network's outputs; for two classes, the second's less the first's."""
        outputs = self._outputs(X)
        is_binary = outputs.shape[1] == 2 and self._fitted.task == "class"
        return like(X, outputs[:, 1] - outputs[:, 0] if is_binary else outputs)

    def predict(self, X: Any) -> Array:
        """A label for each image, or with several labels an image, a row of 0 and 1."""
        decided = self._decided(X)
        return like(X, self.classes_[decided] if decided.ndim == 1 else decided)

    @property
    def predict_proba(self) -> Callable[[Any], Array]:
        """Each class's probability. Only cross-entropy trains the outputs to mean that."""
        if (
            self.model_.loss if "model_" in vars(self) else defaults.loss_of(self._options)
        ) == "squared":
            raise Unavailable("predict_proba needs loss='cross_entropy'; or use decision_function")

        def predict_proba(X: Any) -> Array:
            return like(X, (softmax if self._fitted.task == "class" else sigmoid)(self._outputs(X)))

        return predict_proba

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, InputTags, Tags, TargetTags

        return Tags(
            estimator_type="classifier",
            target_tags=TargetTags(required=True),
            classifier_tags=ClassifierTags(multi_label=True),
            input_tags=InputTags(three_d_array=True),
        )
