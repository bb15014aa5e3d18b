"""The two kinds of Gaussian posterior: over the output layer, and through Kronecker factors."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..engine.blocks import CurvatureBlock, EntryGradients, blocks_of, slopes_of
from ..engine.exact_moments import Spectrum, spectra
from ..engine.feed import Feed
from ..engine.image_parts import Parts, Reader, read
from ..engine.inference import Inference
from ..engine.ranks import Ranks
from ..estimators.base import Estimator
from ..io.model import Posterior
from ..support import progress
from ..support.arrays import Array, to_host
from . import head
from .evidence import Evidence, best_evidence


def _contrasts(model: Estimator) -> np.ndarray:
    """Rows that give the outputs which count. Softmax ignores what all outputs share."""
    units = np.eye(model.network_.classes)
    return units - 1 / len(units) if model.model_.loss == "cross_entropy" else units


def _evidence(
    model: Estimator, frozen_layers: int, eigenvalues: np.ndarray, loss: float, images: float
) -> Evidence:
    net = model.network_
    trained = model.model_.theta[net.parameters_before(frozen_layers) :].astype(np.float64)
    observations = images * net.classes if model.model_.loss == "squared" else None
    evidence = best_evidence(eigenvalues, float(trained @ trained), loss, observations)
    if (units := model.model_.target_units) is None:
        return evidence
    in_own_units = evidence.log_evidence - images * float(np.log(units[1]).sum())
    return evidence._replace(log_evidence=in_own_units)


def head_evidence(model: Estimator, seen: head.Seen, curvature: head.HeadCurvature) -> Evidence:
    loss = float(seen.weights @ seen.loss.values(seen.outputs, seen.targets))
    frozen = len(model.network_.layers) - 1
    return _evidence(model, frozen, curvature.eigenvalues, loss, float(seen.weights.sum()))


def over_the_head(model: Estimator, X: Array, y: object) -> Posterior:
    seen = head.seen_by(model, X, y)
    curvature = head.HeadCurvature(head.Workplace(model), seen)
    evidence = head_evidence(model, seen, curvature)
    inverse = curvature.inverse(evidence.prior_in_loss_units)
    dtype = model.model_.theta.dtype
    arrays = {name: to_host(array).astype(dtype) for name, array in inverse._asdict().items()}
    return Posterior(evidence._asdict() | {"kind": "head"}, arrays)


def head_moments(model: Estimator, posterior: Posterior, X: Array) -> tuple[np.ndarray, np.ndarray]:
    place = head.Workplace(model)
    features = model._embedded(X)
    contrasts = _contrasts(model)
    variances = np.empty((len(features), len(contrasts)))
    with place.active():
        arrays = {name: place.device.asarray(own) for name, own in posterior.arrays.items()}
    for span, covariances in head.Inverse(**arrays).covariances(place, features):
        variances[span] = ((contrasts @ covariances) * contrasts).sum(axis=2)
    return head.head_outputs(model, features), variances


def over_layers(model: Estimator, X: Array, y: object, trainable: str | int) -> Posterior:
    objective = model._objective(X, y, Ranks(), trainable, in_own_units=False)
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
    frozen = model.network_.frozen_layers(trainable)
    evidence = _evidence(model, frozen, np.concatenate(values, dtype=np.float64), loss, images)
    return Posterior(evidence._asdict() | {"kind": "kronecker", "frozen_layers": frozen}, arrays)


class _Variances(Reader):
    """Gathers each chunk's outputs and their variances in `found`, on the host. The values of the
    `inverse` are the reciprocal eigenvalues."""

    def __init__(self, f: Inference, theta: Array, inverse: dict[CurvatureBlock, Spectrum]) -> None:
        self._factored = {block: own for block, own in inverse.items() if block.nodes}
        super().__init__(f, (node for block in self._factored for node in block.nodes))
        self._slopes = slopes_of(f, theta)
        diagonals = [own.values for block, own in inverse.items() if not block.nodes]
        self._reciprocals = f.device.xp.concatenate(diagonals) if diagonals else None

    def start(self) -> None:
        self.found: list[tuple[np.ndarray, np.ndarray]] = []

    def begin_chunk(self, span: slice) -> None:
        super().begin_chunk(span)
        self._variances = self._algebra.zeros(span.stop - span.start, self._f.net.classes)

    def add_entries(self, seed: int, gradients: Array) -> None:
        gradients *= gradients
        self._variances[:, seed] += gradients @ self._reciprocals

    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        for block, (values, right, left) in self._factored.items():
            turned = []
            for node in block.nodes:
                if seed == 0:
                    inputs[node] = inputs[node][..., : block.width] @ right
                scaled = self._slopes[node][:, None] * left if node in self._slopes else left
                turned.append((parts[node] @ scaled).transpose(0, 2, 1) @ inputs[node])
            gradients = sum(turned[1:], turned[0])
            gradients *= gradients
            gradients *= values
            self._variances[:, seed] += gradients.sum(axis=(1, 2))

    def end_chunk(self, outputs: Array) -> None:
        self.found.append((to_host(outputs), to_host(self._variances)))


def layer_moments(
    model: Estimator, posterior: Posterior, X: Array
) -> tuple[np.ndarray, np.ndarray]:
    numbers = posterior.numbers
    net = model.network_
    serving = model._serving(X, frozen=net.nodes_before(numbers["frozen_layers"]))
    f = serving.inference
    theta = serving.theta
    f.refuse_groups("a posterior over several layers")
    blocks = blocks_of(f, net.parameters_before(numbers["frozen_layers"]))
    prior = numbers["prior_precision"] * numbers["loss_unit"]
    outputs, variances = np.empty((2, serving.count, net.classes))

    def placed(block: CurvatureBlock) -> Spectrum:
        values, *vectors = (posterior.arrays.get(f"{block.name}.{n}") for n in Spectrum._fields)
        assert values is not None
        own = [1 / (values + prior), *vectors]
        return Spectrum(*(None if each is None else f.device.asarray(each) for each in own))

    def seed(contrast: Array, outputs: Array, span: slice) -> Array:
        return f.device.xp.zeros_like(outputs) + contrast

    def visit(span: slice, feed: Feed) -> None:
        read(f, weights, feed.select(), [reader, rest], seeds, "variances")
        outputs[span], variances[span] = map(np.concatenate, zip(*reader.found, strict=True))

    held = sum(each.size for each in posterior.arrays.values())
    with f.holding("the posterior", held, "variances"):
        weights = f.passes.weights(theta)
        reader = _Variances(f, theta, {block: placed(block) for block in blocks})
        entries = [block.entries for block in blocks if not block.nodes]
        rest = EntryGradients(f, theta, weights, entries, reader.add_entries)
        seeds = [partial(seed, contrast) for contrast in f.device.asarray(_contrasts(model))]
        holding = f.holding("its gradients", rest.values, "variances", rest.values_an_image)
        with holding, progress.job("predicting", total=serving.count):
            serving.each_stretch(visit)
    return outputs, variances
