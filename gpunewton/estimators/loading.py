"""Estimators from model files, and from pickles of earlier releases."""

from __future__ import annotations

import copy

from ..data.preprocessing import Preprocessing
from ..data.tasks import Task
from ..io import migrations, model_file
from ..io.atomic import PathLike
from ..io.model import Model
from ..io.record import Options
from ..nn.layers import Conv, Dense
from ..nn.network import Network
from . import imported
from .classifier import Classifier
from .regressor import Regressor


def load(path: PathLike, backend: str = "auto") -> Classifier | Regressor:
    """The estimator in a model file. Of a posterior's file, that is its model."""
    model = model_file.read(path)
    options = copy.deepcopy(model.record.options)
    options.network = options.network or list(model.network.layers)
    options.solver = copy.copy(model.record.recipe.solver)
    options.loss = "squared" if model.loss == "squared" else "cross_entropy"
    # That was said of the run, and is not wished for the next. But a module has no other start.
    options.warm_start = model.record.is_imported
    if model.status == imported.STATUS or model.record.kept_share is not None:
        options.solver = Options.solver
    options.backend = backend
    options.dtype = model.theta.dtype.name
    options.input_shape = model.network.input_shape
    estimator = Regressor() if model.task == Task.REGRESS else Classifier()
    estimator.set_params(**{name: getattr(options, name) for name in estimator.get_params()})
    estimator.model_ = model
    estimator._start_from_own_weights()
    return estimator


migrations.offer_to_old_pickles(Classifier, Model, Network, Conv, Dense, Preprocessing)
