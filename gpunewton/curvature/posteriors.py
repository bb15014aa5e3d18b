"""The two kinds of Gaussian posterior: over the output layer, and through Kronecker factors."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.blocks import CurvatureBlock, EntryGradients, blocks_of
from ..engine.eigenbasis import Lengths
from ..engine.exact_moments import Spectrum, spectra
from ..engine.feed import Feed
from ..engine.image_parts import read
from ..engine.ranks import Ranks
from ..estimators import familiarity
from ..estimators.base import Estimator
from ..io.model import Posterior
from ..nn.losses import LOSSES
from ..support import progress
from ..support.arrays import Array, to_host
from . import head
from .evidence import Evidence, best_evidence
from .head_inverse import HeadCurvature, Inverse


class Moments(NamedTuple):
    """In the terms of training."""

    outputs: np.ndarray
    variances: np.ndarray  # of each output, for a loss that is the negative log-likelihood
    strangeness: np.ndarray


def _contrasts(model: Estimator) -> np.ndarray:
    """Rows that give the outputs which count. Softmax ignores what all outputs share."""
    units = np.eye(model.network_.classes)
    return units - 1 / len(units) if model.model_.loss == "cross_entropy" else units


def _evidence(
    model: Estimator,
    frozen_layers: int,
    eigenvalues: np.ndarray,
    loss: float,
    images: float,
    noise2: float | None,
) -> Evidence:
    net = model.network_
    trained = model.model_.theta[net.parameters_before(frozen_layers) :].astype(np.float64)
    observations = images * net.classes if model.model_.loss == "squared" else None
    evidence = best_evidence(eigenvalues, float(trained @ trained), loss, observations, noise2)
    if (units := model.model_.target_units) is None:
        return evidence
    in_own_units = evidence.log_evidence - images * float(np.log(units[1]).sum())
    return evidence._replace(log_evidence=in_own_units)


def head_evidence(
    model: Estimator, seen: head.Seen, curvature: HeadCurvature, noise2: float | None = None
) -> Evidence:
    loss = float(seen.weights @ seen.loss.values(seen.outputs, seen.targets))
    frozen = len(model.network_.layers) - 1
    return _evidence(model, frozen, curvature.eigenvalues, loss, float(seen.weights.sum()), noise2)


def _embedded(model: Estimator, X: Array) -> tuple[np.ndarray, np.ndarray]:
    """With each image's strangeness. Features that outgrow the memory limit lie in a file."""
    if below := len(model.network_.nodes) - 1:
        return familiarity.answers_and_strangeness(model._serving(X, nodes=below), model.model_)
    return model._embedded(X), _strangeness(model, X)


def _strangeness(model: Estimator, X: Array) -> np.ndarray:
    return model._strangeness(X) if model.model_.reference else np.zeros(1)


def seen_within_the_limit(model: Estimator, X: Array, y: object) -> head.Seen:
    is_limited = model.memory_limit is not None
    features = _embedded(model, X)[0] if is_limited else model._embedded(X, cached=True)
    targets = model._targets("y", y, len(features), Ranks())
    rows = targets.as_rows(model.network_.classes, np.dtype(np.float64))
    weights = np.ones(len(rows)) if targets.weights is None else targets.weights
    outputs = head.head_outputs(model, features)
    return head.Seen(features, outputs, rows, weights, LOSSES[model.model_.loss])


def _head_variances(model: Estimator, posterior: Posterior, features: np.ndarray) -> np.ndarray:
    place = head.Workplace(model)
    with place.active():
        arrays = {name: place.device.asarray(own) for name, own in posterior.arrays.items()}
    return Inverse(**arrays).variances(place, features, _contrasts(model))


class OverTheHead:
    """Makes posteriors from one set of images, whose features it finds once."""

    def __init__(self, model: Estimator, X: Array, y: object) -> None:
        self._model = model
        self._seen = seen_within_the_limit(model, X, y)

    def posterior(self, weights: np.ndarray, noise2: float | None) -> Posterior:
        model = self._model
        seen = self._seen._replace(weights=self._seen.weights * weights)
        curvature = HeadCurvature(head.Workplace(model), seen)
        evidence = head_evidence(model, seen, curvature, noise2)
        inverse = curvature.inverse(evidence.prior_in_loss_units)
        dtype = model.model_.theta.dtype
        arrays = {name: to_host(array).astype(dtype) for name, array in inverse._asdict().items()}
        return Posterior(evidence._asdict() | {"kind": "head"}, arrays)

    def variances(self, posterior: Posterior, rows: np.ndarray) -> np.ndarray:
        return _head_variances(self._model, posterior, self._seen.features[rows])


class OverLayers:
    """Likewise, through each layer's Kronecker factors."""

    def __init__(self, model: Estimator, X: Array, y: object, trainable: str | int) -> None:
        self._model, self._X, self._y, self._trainable = model, X, y, trainable

    def posterior(self, weights: np.ndarray, noise2: float | None) -> Posterior:
        model = self._model
        objective = model._objective(self._X, self._y, Ranks(), self._trainable, False, weights)
        f = objective.function
        source = objective.source
        images = source.total_weight
        f.penalty.weight_decay = 0.0
        theta = f.vector("theta", model.model_.theta)
        with progress.job("measuring the curvature", total=source.count), f.device.active():
            with progress.uncounted():
                loss = images * f.value(theta, source.everything)
            found = spectra(f, theta, f.passes.weights(theta), source.everything)
            arrays = {
                f"{block.name}.{name}": to_host(array) * (images if name == "values" else 1)
                for block, spectrum in found.items()
                for name, array in spectrum._asdict().items()
                if array is not None
            }
        values = [arrays[f"{block.name}.values"].ravel() for block in found]
        eigenvalues = np.concatenate(values, dtype=np.float64)
        frozen = model.network_.frozen_layers(self._trainable)
        evidence = _evidence(model, frozen, eigenvalues, loss, images, noise2)
        numbers = evidence._asdict() | {"kind": "kronecker", "frozen_layers": frozen}
        return Posterior(numbers, arrays)

    def variances(self, posterior: Posterior, rows: np.ndarray) -> np.ndarray:
        return _layer_moments(self._model, posterior, self._X, rows)[1]


class _Variances(Lengths):
    """Gathers each chunk's outputs and their variances in `found`, on the host."""

    def start(self) -> None:
        self.found: list[tuple[np.ndarray, np.ndarray]] = []

    def end_chunk(self, outputs: Array) -> None:
        self.found.append((to_host(outputs), to_host(self.lengths).T))


def _layer_moments(
    model: Estimator, posterior: Posterior, X: Array, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and their variances, of all the images or of some sorted `rows`."""
    numbers = posterior.numbers
    net = model.network_
    serving = model._serving(X, frozen=net.nodes_before(numbers["frozen_layers"]))
    f = serving.inference
    theta = serving.theta
    f.refuse_groups("a posterior over several layers")
    blocks = blocks_of(f, net.parameters_before(numbers["frozen_layers"]))
    prior = numbers["prior_precision"] * numbers["loss_unit"]
    wanted = np.arange(serving.count) if rows is None else rows
    outputs, variances = np.empty((2, len(wanted), net.classes))

    def placed(block: CurvatureBlock) -> Spectrum:
        values, *vectors = (posterior.arrays.get(f"{block.name}.{n}") for n in Spectrum._fields)
        assert values is not None
        own = [1 / (values + prior), *vectors]
        return Spectrum(*(None if each is None else f.device.asarray(each) for each in own))

    def seed(contrast: Array, outputs: Array, span: slice) -> Array:
        return f.device.xp.zeros_like(outputs) + contrast

    def visit(span: slice, feed: Feed) -> None:
        own = slice(*np.searchsorted(wanted, [span.start, span.stop]))
        if own.start == own.stop:
            return
        selection = feed.select(None if rows is None else rows[own] - span.start)
        read(f, weights, selection, [reader, rest], seeds, "variances")
        outputs[own], variances[own] = map(np.concatenate, zip(*reader.found, strict=True))

    held = sum(each.size for each in posterior.arrays.values())
    with f.holding("the posterior", held, "variances"):
        weights = f.passes.weights(theta)
        reader = _Variances(f, theta, {block: placed(block) for block in blocks}, net.classes)
        entries = [block.entries for block in blocks if not block.nodes]
        rest = EntryGradients(f, theta, weights, entries, reader.add_entries)
        seeds = [partial(seed, contrast) for contrast in f.device.asarray(_contrasts(model))]
        holding = f.holding("its gradients", rest.values, "variances", rest.values_an_image)
        with holding, progress.job("predicting", total=len(wanted)):
            serving.each_stretch(visit)
    return outputs, variances


def moments(model: Estimator, posterior: Posterior, X: Array) -> Moments:
    if posterior.numbers["kind"] != "head":
        return Moments(*_layer_moments(model, posterior, X), _strangeness(model, X))
    features, strangeness = _embedded(model, X)
    variances = _head_variances(model, posterior, features)
    return Moments(head.head_outputs(model, features), variances, strangeness)
