"""A PyTorch module as a fitted model, which answers as the module does."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.labels import label_texts
from ..data.pixel_range import BYTE
from ..data.preprocessing import Preprocessing
from ..data.reading import Reading
from ..data.tasks import Task
from ..engine.targets import loss_name
from ..io import model_file
from ..io.model import Model
from ..io.record import STORED, Options, Recipe, Record
from ..nn.network import Network, image_shape
from ..solvers import BatchNewton
from ..support import checks
from ..support.arrays import as_array, float_type, to_host
from .coding import Coding

STATUS = "imported"
# The module settles these, and the estimator's `fit` must find them so.
_SETTLED = {
    "network": "the module is the network",
    "pretrained": "the module is what training starts from",
    "input_shape": "that is its second argument",
    "preprocess": "images reach the module as they are, so make that its first layer",
}


@dataclass(frozen=True, eq=False, repr=False)
class Imported:
    """As `pretrained=`, the model that a fit begins with, output layer and all. An argument is all
    that scikit-learn's `clone` keeps."""

    model: Model

    @classmethod
    def of(cls, model: Model) -> Imported:
        return cls(replace(model, posterior=None, run=None))

    @property
    def name(self) -> str:
        return str(self.model.record.options.pretrained)

    def __repr__(self) -> str:
        return f"<{self.name}>"

    def __deepcopy__(self, memo: object) -> Imported:
        return self

    def __reduce__(self) -> tuple[Callable[[bytes], Imported], tuple[bytes]]:
        return _unpickled, (model_file.to_bytes(self.model),)


def _unpickled(content: bytes) -> Imported:
    return Imported(model_file.from_bytes("the pickled model", content))


def refuse_what_is_settled(settings: dict[str, Any]) -> None:
    for name, why in _SETTLED.items():
        if name in settings and (name, settings[name]) != ("preprocess", "none"):
            raise ValueError(f"from_torch takes no {name}: {why}")


def _task(net: Network, asked: object, loss: str) -> Task:
    """Only that under which `predict_proba` is the module's own ending."""
    are_labels = net.ending == "sigmoid" and net.classes > 1
    task = Task.MULTILABEL if are_labels else Task.CLASSIFY
    if asked is not None:
        task = Task(checks.one_of("task", asked, (Task.CLASSIFY.value, Task.MULTILABEL.value)))
    if net.ending == "softmax" and net.classes == 1:
        raise ValueError(
            "the module ends in a softmax of one output, which is always 1; end it in a sigmoid"
        )
    if net.ending and loss == "squared":
        raise ValueError(
            f"the module ends in a {net.ending}, which a classifier leaves to cross-entropy; for "
            "the squared loss, call Regressor.from_torch"
        )
    if (are_labels and task == Task.CLASSIFY) or (net.ending, task) == ("softmax", Task.MULTILABEL):
        raise ValueError(
            f"the module ends in a {net.ending} of {net.classes} outputs, whose probabilities are "
            f"not those of task={task.value!r}; leave task out, or take the {net.ending} off"
        )
    return task


def _names(argument: str, given: object, count: int, outputs: int) -> np.ndarray:
    if given is None:
        return np.arange(count)
    names = np.array(to_host(as_array(argument, given)))
    if names.shape != (count,):
        raise ValueError(
            f"{argument} must list {count} names for the module's {outputs} "
            f"output{'' if outputs == 1 else 's'}, in their order, but has shape {names.shape}"
        )
    texts = label_texts(names)
    if len(set(texts)) < count:
        twice = next(text for text in texts if texts.count(text) > 1)
        raise ValueError(f"{argument} has {twice!r} twice; give each output a name of its own")
    return names


def C_of(options: Options) -> float:
    return math.inf if options.C is None else checks.number("C", options.C, "(0, inf]")


def as_set(model: Model, options: Options) -> Model:
    """No run has fixed the C and the trained layers of a module that was only imported."""
    if model.status != STATUS:
        return model
    stored = replace(model.record.options, C=options.C, trainable=options.trainable)
    recipe = model.record.recipe._replace(C=C_of(options))
    return replace(model, record=replace(model.record, options=stored, recipe=recipe))


def model_of(
    module: Any, shape: Sequence[int], options: Options, name: object, task: object, names: object
) -> Model:
    """`name` says what the module is. It sets the `options` that the module settles."""
    from ..interop.pytorch.transfer import import_module

    regresses = task is Task.REGRESS
    found = import_module(module, image_shape("shape", shape), keeps_ending=regresses)
    net = found.network.with_fixed_statistics()
    loss = options.loss or "cross_entropy"
    task = Task.REGRESS if regresses else _task(net, task, loss)
    count = max(2, net.classes) if task == Task.CLASSIFY else net.classes
    options.input_shape = net.input_shape
    options.dtype = float_type(options.dtype or found.dtype).name
    stored = Options(**{each: getattr(options, each) for each in STORED})
    stored.pretrained = name
    stored.warm_start = False  # no run has been made
    if options.trainable != "all":
        net.frozen_layers(options.trainable)
    # K-FAC's steps have a set length, which throws a module that has converged off its minimum.
    recipe = Recipe(BatchNewton(), C_of(options))
    return Model(
        net,
        found.theta.astype(options.dtype),
        _names("names" if regresses else "classes", names, count, net.classes),
        Preprocessing(),
        loss_name(loss, task, net.classes),
        [],
        STATUS,
        Reading(float_white=BYTE),  # files of floats are read as they are
        Record(stored, recipe, is_imported=True),
        task=task,
        target_units=np.outer([0.0, 1.0], np.ones(count)) if regresses else None,
        has_flat_targets=regresses and found.is_flat,
    )


def in_units_near(model: Model, targets: Coding) -> Model:
    """The same regressor, for training in units of its targets' spread, which the solvers' defaults
    are made for. One unit for all outputs keeps the loss that the module had, and a power of two
    keeps every bit of its weights."""
    net = model.network
    head = net.nodes[-1].uses.values()
    below = net.parameters_used_before(len(net.layers) - 1)
    if any(use.parameter.name in below or net.layout.indices(use) is not None for use in head):
        return model
    assert targets.units is not None
    unit = 2.0 ** round(math.log2(np.mean(targets.units[1] ** 2)) / 2)
    theta = model.theta.copy()
    for part in net.head(theta):
        part /= unit
    return replace(model, theta=theta, target_units=np.outer([0.0, unit], np.ones(net.classes)))
