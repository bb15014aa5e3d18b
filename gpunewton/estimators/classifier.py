"""The estimator that most users need, in scikit-learn's conventions."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import backends, solvers
from ..data import labels
from ..data.images import check_images
from ..engine.inference import Evaluator
from ..engine.ranks import Team, team_of
from ..io import model_file
from ..io.atomic import PathLike
from ..io.model import Model
from ..nn.losses import softmax
from ..nn.network import Conv, Dense, Network
from ..solvers.base import Iteration, Result, Solver
from ..support.arrays import Array, as_real_array, like, to_host
from ..support.parameters import Settings
from .training import Training


class Unavailable(ValueError, AttributeError):
    """Also an AttributeError, as scikit-learn asks `hasattr` what an estimator can do."""


class Classifier(Settings):
    """A convolutional network, with its labels and preprocessing. docs/api.md has every argument.

    >>> import gpunewton as gn, numpy as np
    >>> X, y = np.array([np.eye(4), 1 - np.eye(4)] * 20), ["line", "gap"] * 20
    >>> model = gn.Classifier([gn.Conv(4, 3, pool=2)], gn.Newton(max_iter=10), C=1).fit(X, y)
    >>> model.predict(X[:2]).tolist()
    ['line', 'gap']
    """

    _place = Team()  # under MPI, predictions keep to the rank's own GPU and share of the cores

    def __init__(
        self,
        network: str | Sequence[Conv | Dense] | Network = "cnn3",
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
    ) -> None:
        self.network = network
        self.solver = solver
        self.loss = loss
        self.C = C
        self.preprocess = preprocess
        self.backend = backend
        self.dtype = dtype
        self.seed = seed
        self.verbose = verbose
        self.input_shape = input_shape
        self.patience = patience
        self.memory_limit = memory_limit
        self.comm = comm

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        validation: tuple[Any, Any] | float | None = None,
        checkpoint: PathLike | None = None,
        resume: bool = False,
        callback: Callable[[Result], object] | None = None,
    ) -> Classifier:
        """Trains from fresh weights, or with `resume` from the `checkpoint` file if that exists.

        With `validation`, a pair (X, y) or a share of X, the most accurate iterate is kept.
        """
        return self._run(Training(self, X, y, validation, checkpoint, resume), callback)

    def _run(self, training: Training, callback: Callable[[Result], object] | None) -> Classifier:
        self.model_ = training.run(callback)
        self._place = training.team.alone()
        return self

    @property
    def _fitted(self) -> Model:
        if "model_" not in vars(self):
            sklearn = sys.modules.get("sklearn.exceptions")
            error = sklearn.NotFittedError if sklearn else Unavailable
            raise error("this Classifier is not fitted yet; call fit, or gpunewton.load")
        return self.model_

    @property
    def classes_(self) -> np.ndarray:
        return self._fitted.classes

    @property
    def network_(self) -> Network:
        return self._fitted.network

    @property
    def theta_(self) -> np.ndarray:
        return self._fitted.theta

    @property
    def history_(self) -> list[Iteration]:
        return self._fitted.history

    @property
    def status_(self) -> str:
        return self._fitted.status

    @property
    def n_features_in_(self) -> int:
        return self.network_.stages[0].inputs

    def _outputs(self, X: Any) -> np.ndarray:
        model = self._fitted
        images = as_real_array("X", X)
        if images.ndim == 2 and images.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {images.shape[1]} features, but Classifier is expecting "
                f"{self.n_features_in_} "
                f"features as input, or images of {model.network.input_shape}; for "
                "one image, pass X[None]"
            )
        backend = backends.select(self.backend, model.theta.dtype, self._place, images)
        images = check_images("X", images, model.network.input_shape, backend.dtype)
        evaluator = Evaluator(
            model.network, images, model.preprocessing, backend, self.memory_limit
        )
        return to_host(evaluator.outputs(model.theta))

    def decision_function(self, X: Any) -> Array:
        """The network's outputs; for two classes, the second's less the first's."""
        outputs = self._outputs(X)
        return like(X, outputs[:, 1] - outputs[:, 0] if outputs.shape[1] == 2 else outputs)

    def _predict_numbers(self, X: Any) -> np.ndarray:
        return self._outputs(X).argmax(axis=1)

    def predict(self, X: Any) -> Array:
        return like(X, self.classes_[self._predict_numbers(X)])

    @property
    def predict_proba(self) -> Callable[[Any], Array]:
        """Each class's probability. Only cross-entropy trains the outputs to mean that."""
        loss = self.model_.loss if "model_" in vars(self) else self.loss
        if (loss or solvers.resolve(self.solver).default_loss) != "cross_entropy":
            raise Unavailable("predict_proba needs loss='cross_entropy'; or use decision_function")

        def predict_proba(X: Any) -> Array:
            return like(X, softmax(self._outputs(X)))

        return predict_proba

    def score(self, X: Any, y: Any) -> float:
        """The share of the images that are predicted right."""
        predicted = self._predict_numbers(X)
        if len(predicted) == 0:
            raise ValueError("X holds no images")
        given = labels.check_labels("y", y, len(predicted))
        return float((predicted == labels.class_numbers("y", given, self.classes_)).mean())

    def stored_settings(self) -> dict[str, Any]:
        """The arguments that a model file keeps, beyond what the model itself shows."""
        solver = solvers.resolve(self.solver)
        return {
            "preset": self.network if isinstance(self.network, str) else None,
            "solver": {"name": solver.name, "settings": solver.get_params()},
            "C": self.C,
            "seed": self.seed,
            "patience": self.patience,
        }

    def save(self, path: PathLike) -> None:
        """Writes one safetensors file, atomically. Under MPI all ranks call it; rank 0 writes."""
        team = team_of(self.comm)
        with team.together():
            if team.rank == 0:
                model = self._fitted
                model_file.write(
                    path, replace(model, settings=model.settings or self.stored_settings())
                )

    def to_torch(self) -> Any:
        """A `torch.nn.Module` that maps raw images, shaped as for `predict`, to the outputs."""
        from ..interop.pytorch import to_module

        return to_module(self._fitted)

    def set_params(self, **params: Any) -> Classifier:
        prefix = "solver__"
        nested = {
            k.removeprefix(prefix): params.pop(k) for k in list(params) if k.startswith(prefix)
        }
        super().set_params(**params)
        if nested:
            self.solver = copy.copy(solvers.resolve(self.solver)).set_params(**nested)
        return self

    def __repr__(self) -> str:
        defaults = Classifier().get_params(deep=False)
        changed = [
            f"{name}={value!r}"
            for name, value in self.get_params(deep=False).items()
            if repr(value) != repr(defaults[name])
        ]
        return f"Classifier({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, InputTags, Tags, TargetTags

        return Tags(
            estimator_type="classifier",
            target_tags=TargetTags(required=True),
            classifier_tags=ClassifierTags(),
            input_tags=InputTags(three_d_array=True),
        )


def load(path: PathLike, backend: str = "auto") -> Classifier:
    """The model in a file that `Classifier.save` wrote, or the best so far in a checkpoint."""
    model = model_file.read(path)
    settings = model.settings
    try:
        classifier = Classifier(
            settings["preset"] or list(model.network.layers),
            solvers.SOLVERS[settings["solver"]["name"]](**settings["solver"]["settings"]),
            loss=model.loss,
            C=settings["C"],
            preprocess=model.preprocessing.kind,
            backend=backend,
            dtype=model.theta.dtype.name,
            seed=settings["seed"],
            input_shape=model.network.input_shape,
            patience=settings["patience"],
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} has settings that this gpunewton does not know: {error}"
        ) from None
    classifier.model_ = model
    return classifier
