"""The estimator that most users need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from ..data.tasks import Task
from ..support.arrays import Array, like
from .base import Estimator, Unavailable
from .coding import Coding
from .start import Start


class Classifier(Estimator):
    """A convolutional network that tells classes apart, with its labels and preprocessing.

    network: a preset's name such as "cnn3" or "resnet9", a list of layers, or a `Network`. A list
        with no `Dense` at its end gets the output layer added. For two classes, one unit will do.
    solver: a solver or its name. "auto" takes the one that suits the network and the data.
    loss: "squared" or "cross_entropy"; by default the solver's own.
    C: a larger one regularises less, and `inf` not at all. By default it adapts to the data.
    preprocess: "auto" centres and scales each channel or feature, in all images alike. "paper"
        stretches each image to [0, 1] and takes off the mean image, "scale" divides by the training
        set's largest value, and "none" takes the images as they are.
    backend: "auto", "cuda", "cuda:N", "cpu" or "numpy".
    dtype: "float32" or "float64".
    seed: for the weights and all sampling; None draws one.
    verbose: show progress on standard error; 2 adds the network and the solver's inner figures.
    input_shape: (height, width, channels), so that X may be flat rows.
    patience: stop after so many iterations with no better validation score.
    memory_limit: bytes, or like "2GB", that the arrays of `fit` and `predict` may take beyond X.
    comm: an mpi4py communicator; each rank then passes its own part of the data.
    pretrained: what to start from: "auto" for photos, a name such as "resnet18", a folder, a model
        file or a PyTorch module.
    trainable: "head", "all", a count of layers from the end, or "auto".
    augment: a list of "flip", "shift", "pan" and "crop", for the solvers that take batches.
    warm_start: go on from the last fit's weights, classes, loss and preprocessing.
    class_weight: "balanced", or a dict by label. It moves the decision, not the probabilities.
    precision: "auto" lets K-FAC, SGD and Adam, and the models that they train, use a GPU's tensor
        cores, which round the factors of wide convolutions to float16. "full" does not.
    recall: like {"defect": 0.95}. It moves the decision until so many of that class's held-out
        images are found.
    views: 2 averages each prediction's outputs over the image and its mirror image, and 6 also over
        two small shifts of both. It takes so many times as long, and may be changed after `fit`.

    A fitted model has `classes_`, `network_`, `theta_`, `history_` and `status_`. `solver_` and
    `C_` show what was chosen for the data.

    >>> import gpunewton as gn, numpy as np
    >>> X, y = np.array([np.eye(4), 1 - np.eye(4)] * 20), ["line", "gap"] * 20
    >>> model = gn.Classifier([gn.Conv(4, 3, pool=2)], gn.Newton(max_iter=10), C=1).fit(X, y)
    >>> model.predict(X[:2]).tolist()
    ['line', 'gap']
    """

    _find_coding = staticmethod(Coding.to_classify)

    @classmethod
    def from_torch(
        cls,
        module: Any,
        shape: Sequence[int],
        classes: object = None,
        *,
        task: str | None = None,
        **settings: Any,
    ) -> Self:
        """A fitted model that answers as the PyTorch `module` does in `eval()`. Nothing is trained,
        calibrated, resized or preprocessed, and the module is left as it was.

        shape: of one image, as (height, width, channels).
        classes: their names, in the order of the outputs. Labels may still be the outputs' numbers.
        task: "multilabel" for logits that each stand for a label. Several sigmoids imply it. One
            output tells two classes apart.
        settings: other arguments of `Classifier`, such as `backend`.

        The module's outputs are taken for logits, unless it ends in a sigmoid, a softmax or a
        log-softmax. `fit` goes on from its weights, and keeps its output layer. With no solver or
        length named, it keeps only as much of its change as helps on held-out images.
        """
        return cls._from_torch(module, shape, task, classes, settings)

    @property
    def classes_(self) -> np.ndarray:
        return self._fitted.classes

    def decision_function(self, X: Array) -> Array:
        """The outputs that it decides by; for two classes, the second's less the first's."""
        coding = self._coding
        outputs = self._answers(X, coding.margins)
        is_binary = outputs.shape[1] == 2 and coding.task == Task.CLASSIFY
        return like(X, outputs[:, 1] - outputs[:, 0] if is_binary else outputs)

    @property
    def predict_proba(self) -> Callable[[Array], Array]:
        """Each class's probability, calibrated. Only cross-entropy trains outputs to mean that."""
        loss = self.model_.loss if "model_" in vars(self) else Start(self).loss()
        if loss == "squared":
            raise Unavailable("predict_proba needs loss='cross_entropy'; or use decision_function")

        def predict_proba(X: Array) -> Array:
            return like(X, self._answers(X, self._coding.probabilities))

        return predict_proba

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, InputTags, Tags, TargetTags

        return Tags(
            estimator_type="classifier",
            target_tags=TargetTags(required=True),
            classifier_tags=ClassifierTags(multi_label=True),
            input_tags=InputTags(three_d_array=True),
        )
