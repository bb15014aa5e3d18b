"""One job with one seed, and the work that its checks share."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

import gpunewton as gn

from .data import Data, data_of
from .jobs import Job
from .sources import Sources

Model = gn.Classifier | gn.Regressor
_Result = TypeVar("_Result")


def settings_of(job: Job) -> dict[str, Any]:
    """All that is not left to the defaults. Each is an option of `train` too."""
    settings: dict[str, Any] = {}
    if job.is_pretrained:
        settings["pretrained"] = "resnet18"
    if job.enlarged_to:
        settings["input_shape"] = (*job.enlarged_to, 3)
    if job.kind == "head":
        settings["trainable"] = "head"
    if job.solver:
        settings |= {"solver": job.solver, "loss": "cross_entropy"}
    if job.is_balanced:
        settings["class_weight"] = "balanced"
    return settings


class Trial:
    def __init__(
        self, job: Job, seed: int, sources: Sources, train: Callable[[Trial], Model] | None = None
    ) -> None:
        """`train` gives the model, in place of `fit`."""
        self._train = train or _model
        self.job = job
        self.seed = seed
        self.sources = sources
        self._results: dict[Hashable, Any] = {}

    def once(self, work: Callable[..., _Result], *arguments: Hashable) -> _Result:
        """`work(self, *arguments)`. Its error is kept too, so that a long fit fails only once."""
        key = work, arguments
        if key not in self._results:
            try:
                self._results[key] = work(self, *arguments)
            except Exception as error:
                self._results[key] = error
        if isinstance(self._results[key], Exception):
            raise self._results[key]
        return self._results[key]

    def rng(self) -> np.random.Generator:
        """A new one each time, so that no figure depends on which other checks ran."""
        return np.random.default_rng([self.seed, 1])

    def unfitted(self) -> Model:
        kind = gn.Regressor if self.job.is_regression else gn.Classifier
        return kind(seed=self.seed, **settings_of(self.job))

    @property
    def data(self) -> Data:
        return self.once(_data)

    @property
    def model(self) -> Model:
        return self.once(self._train)

    def posterior(self, trainable: str | int = "head") -> gn.Laplace:
        return self.once(_posterior, trainable)


def _data(trial: Trial) -> Data:
    return data_of(trial.job, trial.sources.images(trial.job.source), trial.seed)


def _model(trial: Trial) -> Model:
    data = trial.data
    return trial.unfitted().fit(data.X, data.y, **data.weighting)


def _posterior(trial: Trial, trainable: str | int) -> gn.Laplace:
    data = trial.data
    return gn.Laplace(trial.model, trainable=trainable).fit(data.X, data.y, **data.weighting)
