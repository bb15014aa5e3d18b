"""What `Classifier` and `Regressor` share."""

from __future__ import annotations

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..backends.device import Seat
from ..data.labels import refuse_unknown, strata_of, warn_of_unknown
from ..data.sources import KnownWhite
from ..data.standardising import needs_float64
from ..data.tasks import Task
from ..data.torch_data import TorchImages, opened
from ..data.views import check_views
from ..engine.account import byte_limit
from ..engine.objective import Objective, Setup
from ..engine.ranks import Ranks, rank_and_size, ranks_of
from ..engine.target_units import in_target_units
from ..io import migrations, model_file
from ..io.atomic import PathLike
from ..io.model import Model
from ..io.record import PRECISIONS, Options
from ..nn.losses import LOSSES, Targets
from ..nn.network import Network
from ..solvers import with_settings
from ..solvers.base import AnySolver, Iteration
from ..support import checks, progress
from ..support.arrays import Array, as_array, float_type, like
from ..support.display import Display
from ..support.parameters import HasParams
from . import defaults, familiarity, holding_out, imported, prediction, pretrained, viewing
from .coding import Coding, check_weights
from .imported import Imported
from .intake import Intake, as_given, targets_and_weights
from .preparation import Job, prepare
from .staging import stage
from .training import Callback, Training

_PICKLE_VERSION = "format_version"


class Unavailable(ValueError, AttributeError):
    """Also an AttributeError, as scikit-learn asks `hasattr` what an estimator can do."""


class Estimator(Options, HasParams, ABC):
    model_: Model
    _seat = Seat()  # under MPI, predictions keep to the rank's own GPU and share of the cores

    def __getstate__(self) -> dict[str, Any]:
        """The model goes as its file's bytes, which every later release opens."""
        state = vars(self) | {_PICKLE_VERSION: model_file.VERSION}
        state.pop("_seat", None)
        if "model_" in state:
            if (start := self._imported) and start.theta is self.model_.theta:
                state["pretrained"] = start.record.options.pretrained  # so θ goes only once
            with suppress(model_file.Unstorable):
                state["model_"] = model_file.to_bytes(self.model_)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An argument that came after the pickle has the default of its class."""
        state = dict(state)
        if state.pop(_PICKLE_VERSION, None) is None:
            state = migrations.migrated_estimator_state(state)
        if isinstance(state.get("model_"), bytes):
            state["model_"] = model_file.from_bytes("the pickled model", state["model_"])
        vars(self).update(state)
        self._start_from_own_weights()

    def _start_from_own_weights(self) -> None:
        """Where `pretrained` is only the words for the module that the model was imported from."""
        model = vars(self).get("model_")
        if (
            model
            and model.record.is_imported
            and self.pretrained == model.record.options.pretrained
        ):
            self.pretrained = Imported.of(model)

    @property
    def _imported(self) -> Model | None:
        return self.pretrained.model if isinstance(self.pretrained, Imported) else None

    @classmethod
    def _from_torch(
        cls, module: Any, shape: Sequence[int], task: object, names: object, given: dict[str, Any]
    ) -> Self:
        imported.refuse_what_is_settled(given)
        usual = {"dtype": None, "preprocess": "none", "trainable": "all", "warm_start": True}
        estimator = cls().set_params(**usual | given)
        name = pretrained.described(module)
        estimator.model_ = imported.model_of(module, shape, estimator, name, task, names)
        estimator.pretrained = Imported(estimator.model_)
        return estimator

    def __copy__(self) -> Self:
        """It shares the model, which never changes."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    @staticmethod
    @abstractmethod
    def _find_coding(
        y: object, images: int, ranks: Ranks, weights: np.ndarray | None
    ) -> Coding: ...

    def fit(
        self,
        X: Array,
        y: object = None,
        sample_weight: object = None,
        *,
        validation: Any = None,
        checkpoint: PathLike | None = None,
        resume: bool = False,
        callback: Callback | None = None,
    ) -> Self:
        """Trains on the images X, (n, height, width) or (n, height, width, channels), and y.

        With the default network, X may be features, (n, d), on which an output layer is trained.

        X may be what `read_dataset` gives, in place of both; the model then remembers how it was
        read. An image with a `sample_weight` of 2 counts as if it were given twice.

        A PyTorch `Dataset` or `DataLoader` may stand for X and y, here and in every other method.
        Each epoch sees its random transforms anew.

        validation: a pair (X, y), a data set, or a share of X to hold out. The weights that score
            best on it are kept.
        checkpoint: a file that is rewritten after each iteration or epoch.
        resume: go on from that file if it exists. One of other data or settings is refused.
        callback: gets the result so far after each iteration, and stops the run by returning true.
            The result's `snapshot()` gives an estimator with the weights so far.
        """
        return self._fit(Job(X, y, sample_weight, validation, checkpoint, resume), callback)

    def _fit(self, job: Job, callback: Callback | None) -> Self:
        with self._shown():
            earlier = vars(self).get("model_") if self.warm_start else None
            data = prepare(self, job, self._find_coding, earlier or self._imported)
            fitted_with = partial(self._with_model, seat=data.ranks.seat)
            staged = stage(data, defaults.resolve(data))
            viewing.refuse_a_small_limit(data, staged)
            model = Training(data, staged, fitted_with).run(callback)
            model = familiarity.measured(data, staged, model)
            del staged  # whose memory the device is about to release
        data.device.release_idle_memory()
        self.model_ = model
        self._seat = data.ranks.seat
        return self

    def _shown(self) -> AbstractContextManager[None]:
        shows = self.verbose and rank_and_size(self.comm)[0] == 0
        return progress.shown_to(Display(details=self.verbose == 2) if shows else None)

    def _with_model(self, model: Model, seat: Seat | None = None) -> Self:
        twin = copy.copy(self)
        twin.model_ = model
        twin._seat = seat or self._seat
        return twin

    @property
    def _fitted(self) -> Model:
        if "model_" not in vars(self):
            sklearn = sys.modules.get("sklearn.exceptions")
            error = sklearn.NotFittedError if sklearn else Unavailable
            raise error(
                f"this {type(self).__name__} is not fitted yet; call fit, or gpunewton.load"
            )
        return self.model_

    @property
    def network_(self) -> Network:
        return self._fitted.network

    @property
    def theta_(self) -> np.ndarray:
        return self._fitted.theta_for_targets()

    @property
    def history_(self) -> list[Iteration]:
        return self._fitted.history

    @property
    def status_(self) -> str:
        return self._fitted.status

    @property
    def C_(self) -> float:
        """As given, or as it was chosen for the data."""
        C = imported.as_set(self._fitted, self).record.recipe.C
        assert C is not None
        return C

    @property
    def n_features_in_(self) -> int:
        return int(np.prod(self.network_.input_shape))

    @property
    def solver_(self) -> AnySolver:
        """The solver, with the value that each "auto" setting took for the data."""
        return copy.copy(self._fitted.record.recipe.solver)

    @property
    def _coding(self) -> Coding:
        return Coding.of(self._fitted)

    def _checked(self, X: Array) -> Array:
        X = as_given("X", X)
        is_rows = not isinstance(X, KnownWhite) and X.ndim == 2
        if is_rows and X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input, or images of "
                f"{self.network_.input_shape}; for one image, pass X[None]"
            )
        return X

    def _held(self, X: Array) -> Array:
        """For work that passes over the images several times: a data set is read once."""
        if isinstance(X := opened("X", X), TorchImages):
            X = Intake.of(self._fitted).fitting(X)
            with self._shown():
                X.hold()
        return X

    def _opened(
        self,
        X: Array,
        y: object,
        sample_weight: object = None,
        name: str = "X",
        ranks: Ranks | None = None,
    ) -> tuple[Array, Any, Any]:
        """As they are given, or else as a PyTorch data set in place of X brings them."""
        ranks = ranks or Ranks()
        with ranks.together():
            X = Intake.of(self._fitted).fitting(opened(name, X))
        takes_classes = self._fitted.task == Task.CLASSIFY
        with self._shown():
            return X, *targets_and_weights(X, y, sample_weight, takes_classes, ranks)

    def _serving(self, X: Array, **part: Any) -> prediction.Serving:
        return prediction.Serving(self._fitted, self, self._seat, self._checked(X), **part)

    @property
    def _precision(self) -> str:
        is_open = checks.one_of("precision", self.precision, PRECISIONS) == "auto"
        return self._fitted.record.recipe.precision if is_open else self.precision

    @property
    def _views(self) -> int:
        return check_views(self.views, self.network_.input_shape)

    @property
    def _as_it_predicts(self) -> Model:
        """For files and exports: with the views as they are set now, which may be since `fit`."""
        model = imported.as_set(self._fitted, self)
        options = replace(model.record.options, views=self._views)
        return replace(model, record=replace(model.record, options=options))

    def _predicting(self, X: Array) -> prediction.Serving:
        return self._serving(X, precision=self._precision, views=self._views)

    def _answers(self, X: Array, answer: Callable[[np.ndarray], Array]) -> np.ndarray:
        return self._predicting(X).answers(answer)

    def _cached_answers(self, X: Array, nodes: int, answer: prediction.Answer) -> np.ndarray:
        """For training images alone, as their frozen layers' outputs may be written to disk."""
        X = self._checked(X)
        return prediction.cached_answers(
            self._fitted, self, self._seat, X, nodes, self._precision, answer
        )

    def _embedded(self, X: Array, cached: bool = False) -> np.ndarray:
        if not (below := len(self.network_.nodes) - 1):
            return prediction.inputs(self._fitted, self._checked(X))
        if cached:
            return self._cached_answers(X, below, np.asarray)
        return self._serving(X, nodes=below).answers(np.asarray)

    def embed(self, X: Array) -> Array:
        """The features of each image, as (images, features): the output layer's inputs."""
        return like(X, self._embedded(X))

    def _strangeness(self, X: Array) -> np.ndarray:
        model = self._fitted
        reference = familiarity.reference_in(model)
        if not reference.layers:
            pixels, preprocessing = prediction.admitted(model, self._checked(X))
            limit = byte_limit(self.memory_limit)
            return familiarity.of_pixels(reference, pixels, preprocessing, limit)
        nodes = model.network.nodes_before(reference.layers)
        serving = self._serving(X, nodes=nodes, precision=self._precision)
        return familiarity.answers_and_strangeness(serving, model, lambda maps: maps[:, :0])[1]

    def familiarity(self, X: Array) -> Array:
        """For each image, from 0 to 1, the share of new images of the model's own kind that are
        stranger. So one in twenty of those is below 0.05, and a photo of something else near 0."""
        reference = familiarity.reference_in(self._fitted)
        return like(X, familiarity.share_stranger(reference, self._strangeness(X)))

    def fit_familiarity(self, X: Array) -> Self:
        """Learns from the training images X which ones are familiar, by their pixels. It is for a
        model from `from_torch`, as `fit` does this itself. No weight and no prediction changes."""
        model = self._fitted
        pixels, preprocessing = prediction.admitted(model, self._checked(self._held(X)))
        limit = byte_limit(self.memory_limit)
        reference = familiarity.of_training_set(pixels, preprocessing, limit, ranks_of(self.comm))
        self.model_ = replace(model, reference=reference)
        return self

    def _targets(self, name: str, y: object, images: int, ranks: Ranks) -> Targets:
        """In the terms of training, with the weights of their classes if those weighed it."""
        coding = self._coding
        with ranks.together():
            values = coding.encode(name, y, images)
            refuse_unknown(name, coding.unknown(name, y, values), coding.classes)
        class_weight = None if coding.shifts and coding.loss != "squared" else self.class_weight
        by_class = coding.class_weights(class_weight, values, None, ranks)
        weights = None if by_class is None else by_class[values]
        return coding.targets(values, weights, self._fitted.record.recipe.smoothing)

    def _trained_on(self, X: Array, y: object) -> np.ndarray:
        """For each image of the set that `fit` was given, whether it was not held out. Under MPI
        the ranks must ask together."""
        model = self._fitted
        ranks = ranks_of(self.comm)
        with ranks.together():
            pixels, _ = prediction.admitted(model, self._checked(X))
            strata = strata_of(self._coding.encode("y", y, len(pixels)))
        if split := holding_out.split_of(model, np.concatenate(ranks.gather(strata))):
            return ~holding_out.held_by(split, pixels, strata, ranks)
        return np.ones(len(pixels), bool)

    def _objective(
        self,
        X: Array,
        y: object,
        ranks: Ranks,
        trainable: str | int,
        for_the_user: bool,
        weights: np.ndarray | None = None,
    ) -> Objective:
        """The user's has the present settings and the targets' own units. A tool's is that of
        training."""
        model = self._fitted
        C = self.C_
        if for_the_user:
            C = C if self.C is None else self.C
            if (dtype := self._present_dtype(X, ranks)) != model.theta.dtype:
                model = replace(model, theta=model.theta.astype(dtype))
        with ranks.together():
            pixels, preprocessing = prediction.admitted(model, self._checked(X))
        targets = self._targets("y", y, len(pixels), ranks)
        if weights is not None:
            of_classes = 1.0 if targets.weights is None else targets.weights
            targets = targets._replace(weights=weights * of_classes)
        setup = Setup(preprocessing, targets, encode=self._coding.drawn_anew)
        settings: dict[str, Any] = {
            "backend": self.backend,
            "dtype": model.theta.dtype,
            "memory_limit": self.memory_limit,
            "comm": ranks,
            "trainable": trainable,
        }
        net = model.network
        if for_the_user and model.target_units is not None:
            return in_target_units(net, pixels, model.target_units, C, setup, **settings)
        return Objective(net, pixels, None, LOSSES[model.loss], C, setup=setup, **settings)

    def _present_dtype(self, X: Array, ranks: Ranks) -> np.dtype:
        """As `fit` does, it takes float64 for images that float32 would blur."""
        model = self._fitted
        options = model.record.options
        is_measured = options.preprocess == "auto" and options.pretrained is None
        if is_measured and model.theta.dtype == np.float64:
            with ranks.together():
                pixels = self._checked(X)
            if any(ranks.gather(needs_float64(pixels))):
                return model.theta.dtype
        return float_type(self.dtype)

    def _present_trainable(self) -> int:
        model = self._fitted
        net, record = model.network, model.record
        if model.status != imported.STATUS and self.trainable == record.options.trainable:
            return len(net.layers) - record.recipe.frozen_layers
        return len(net.layers) - defaults.frozen_layers(self, net, record.trained_images or 1)

    def objective(self, X: Array, y: object = None) -> Objective:
        """The `Objective` of these images, to use with `theta_`.

        It has the model's own preprocessing and loss. `C`, `trainable` and `dtype` are as they are
        set now, and else as in training. Real targets keep their own units, as they do in `theta_`,
        and the minimum is that of training.
        """
        own_loss = "squared" if self._fitted.loss == "squared" else "cross_entropy"
        if self.loss not in (None, own_loss, self._fitted.loss):
            raise ValueError(
                f"loss is {self.loss!r}, but the model's outputs are for {own_loss!r}; fit it "
                "again, or make an Objective of network_ yourself"
            )
        trained = self._present_trainable()
        ranks = ranks_of(self.comm)
        X, y, weights = self._opened(X, y, ranks=ranks)
        return self._objective(X, y, ranks, trained, for_the_user=True, weights=weights)

    def predict(self, X: Array) -> Array:
        """Each image's label, or with several labels its row of 0 and 1. Real values are shaped as
        the training targets were."""
        coding = self._coding
        return like(X, coding.decode(self._answers(X, coding.decide)))

    def score(self, X: Array, y: object = None, sample_weight: object = None) -> float:
        """The share of the images that are predicted right; for a `Regressor`, R²."""
        X, y, sample_weight = self._opened(X, y, sample_weight)
        score = self._score(X, y, sample_weight, Ranks())
        coding = self._coding
        if coding.task == Task.CLASSIFY:
            encoded = coding.encode("y", y, as_array("y", y).size)
            warn_of_unknown("X", coding.unknown("y", y, encoded), len(encoded), coding.classes)
        return score

    def _score(self, X: Array, y: object, sample_weight: object, ranks: Ranks) -> float:
        coding = self._coding
        with ranks.together():
            decided = self._answers(X, coding.decide)
            encoded = coding.encode("y", y, len(decided))
        return coding.score(decided, encoded, check_weights(sample_weight, len(decided)), ranks)

    def save(self, path: PathLike) -> None:
        """Writes one safetensors file, atomically. Under MPI all ranks call it; rank 0 writes."""
        ranks = ranks_of(self.comm)
        with ranks.together():
            if ranks.rank == 0:
                model_file.write(path, self._as_it_predicts)

    def to_torch(self) -> Any:
        """A `torch.nn.Module` that maps raw images, shaped as for `predict`, to the outputs."""
        from ..interop.to_torch import to_module

        return to_module(self._as_it_predicts)

    def set_params(self, **params: Any) -> Self:
        prefix = "solver__"
        nested = {
            k.removeprefix(prefix): params.pop(k) for k in list(params) if k.startswith(prefix)
        }
        super().set_params(**params)
        if nested:
            self.solver = with_settings(self.solver, nested)
        return self

    def __repr__(self) -> str:
        unset = type(self)().get_params(deep=False)
        given = self.get_params(deep=False).items()
        changed = [f"{name}={value!r}" for name, value in given if repr(value) != repr(unset[name])]
        return f"{type(self).__name__}({', '.join(changed)})"
