"""The curvature of an output layer. Its problem is convex, so Gauss-Newton is the Hessian there.

Over the images, H = Σ weight·(φ·φᵀ ⊗ B), where φ is an image's features, with a 1 appended if the
layer trains a bias, and B is the loss's curvature in its outputs. In the basis of the features'
principal components, H is exact for the leading ones, which for most heads are all. The others take
the mean B for each image's.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from .. import backends
from ..engine.account import Account, byte_limit, pieces
from ..engine.ranks import Ranks
from ..estimators.base import Estimator
from ..nn.losses import LOSSES, Loss
from ..support import progress
from ..support.arrays import Array, to_host

MOST_EXACT = 3200  # weights, as an eigendecomposition costs the cube of their number
_REAL = 8  # bytes
_SQUARES_HELD = 6  # by an eigendecomposition and its results


def check_model(model: object) -> Estimator:
    if not isinstance(model, Estimator):
        raise ValueError(f"model must be a fitted Classifier or Regressor, not {model!r}")
    model.network_  # noqa: B018  (it raises if the model is not fitted)
    return model


class Workplace(Account):
    """The model's own backend in float64, with an account of its memory."""

    def __init__(self, model: Estimator) -> None:
        device = backends.select(model.backend, "float64", model._seat)
        super().__init__(device, byte_limit(model.memory_limit))
        layer = model.network_.nodes[-1]
        bias = layer.uses.get("bias")  # an imported layer may have none, or a fixed one
        self.width = layer.depth + 1 if bias and bias.parameter.trains else layer.depth  # of φ

    def active(self) -> AbstractContextManager[None]:
        """On the host, BLAS keeps its own threads for these large products."""
        return nullcontext() if self.device.xp is np else self.device.active()

    def require_values(self, what: str, values: int) -> None:
        """With as many again for the work on them."""
        self.require(what, values * _REAL, beside=values * _REAL)

    def chunks(self, images: int, values_each: int) -> Iterator[slice]:
        return progress.through(pieces(images, values_each * _REAL, self.room()))

    def phi(self, features: np.ndarray) -> Array:
        """φ of each image, on the device."""
        if self.width > features.shape[1]:
            features = np.column_stack([features, np.ones(len(features))])
        return self.device.asarray(features)


class Seen(NamedTuple):
    """Images as a model's output layer meets them, on the host."""

    features: np.ndarray
    outputs: np.ndarray
    targets: np.ndarray  # a row an image
    weights: np.ndarray
    loss: Loss

    def curvatures(self, span: slice) -> np.ndarray:
        """weight·B, as (images, outputs, outputs)."""
        outputs = self.outputs[span]
        targets = self.targets[span]
        tangents = (np.tile(unit, (len(outputs), 1)) for unit in np.eye(outputs.shape[1]))
        columns = [self.loss.curvature(outputs, targets, tangent) for tangent in tangents]
        return np.stack(columns, axis=2) * self.weights[span, None, None]


def head_outputs(model: Estimator, features: np.ndarray) -> np.ndarray:
    """In the terms of training."""
    weight, bias = model.network_.head(model.model_.theta)
    return np.asarray(features @ weight.T + bias, np.float64)


def seen_by(model: Estimator, X: Array, y: object, name: str = "y") -> Seen:
    features = model._embedded(X)
    if not len(features):
        raise ValueError("X holds no images")
    targets = model._targets(name, y, len(features), Ranks())
    rows = targets.as_rows(model.network_.classes, np.dtype(np.float64))
    weights = np.ones(len(rows)) if targets.weights is None else targets.weights
    return Seen(features, head_outputs(model, features), rows, weights, LOSSES[model.model_.loss])


class Inverse(NamedTuple):
    """(H + prior·I)⁻¹, where a weight's number is its component·outputs + its output."""

    basis: Array  # the principal components as columns, the leading ones first
    exact: Array  # over the leading components
    output_vectors: Array  # of the mean B
    others: Array  # (the other components, outputs): reciprocal eigenvalues

    def _parts(self, place: Workplace, features: np.ndarray) -> tuple[Array, Array]:
        components = place.phi(features) @ self.basis
        leading = len(self.basis) - len(self.others)
        return components[:, :leading], components[:, leading:]

    def covariances(self, place: Workplace, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """J·inverse·Jᵀ for a few rows of features at a time, as (images, outputs, outputs)."""
        vectors = self.output_vectors
        outputs = len(vectors)
        for span in place.chunks(len(rows), 2 * outputs * len(self.exact) + len(self.basis)):
            with place.active():
                leading, others = self._parts(place, rows[span])
                images, count = leading.shape
                half = (leading @ self.exact.reshape(count, -1)).reshape(images, outputs, count, -1)
                found = to_host((half * leading[:, None, :, None]).sum(axis=2))
                if len(self.others):
                    spreads = (others * others) @ self.others
                    found += to_host((vectors * spreads[:, None]) @ vectors.T)
            yield span, found

    def moves(self, place: Workplace, features: np.ndarray, pushes: np.ndarray) -> Array:
        """inverse·Jᵀ·push for each image, as (images, components, outputs)."""
        leading, others = self._parts(place, features)
        pushes = place.device.asarray(pushes)
        gradients = leading[:, :, None] * pushes[:, None]
        moves = (gradients.reshape(len(pushes), -1) @ self.exact).reshape(gradients.shape)
        if not len(self.others):
            return moves
        turned = others[:, :, None] * self.others * (pushes @ self.output_vectors)[:, None]
        return place.device.xp.concatenate([moves, turned @ self.output_vectors.T], axis=1)


class HeadCurvature:
    """H, by its eigenvalues and vectors."""

    def __init__(self, place: Workplace, seen: Seen) -> None:
        self._place = place
        outputs = seen.outputs.shape[1]
        what = f"the curvature of {seen.features.shape[1]:,} features and {outputs:,} outputs"
        place.require_values(what, _SQUARES_HELD * max(place.width, outputs) ** 2)
        most = min(MOST_EXACT, (place.room() / 4 / _REAL / _SQUARES_HELD) ** 0.5)
        count = max(1, min(place.width, int(most) // outputs))
        eigenpairs = place.device.algebra.eigenpairs
        with progress.job("measuring the curvature", total=2 * len(seen.features)), place.active():
            spreads, basis = eigenpairs(self._second_moments(seen))
            self._basis = place.device.asarray(basis[:, ::-1])
            exact, mean = self._exact_part(seen, count)
            self._values, self._vectors = eigenpairs(exact)
            output_values, self._output_vectors = eigenpairs(place.device.asarray(mean))
            self._other_values = spreads[::-1][count:, None] * output_values

    def _second_moments(self, seen: Seen) -> Array:
        place = self._place
        moments = place.device.algebra.zeros(place.width, place.width)
        for span in place.chunks(len(seen.features), 2 * place.width):
            rows = place.phi(seen.features[span])
            moments += rows.T @ (rows * place.device.asarray(seen.weights[span, None]))
        return moments

    def _exact_part(self, seen: Seen, count: int) -> tuple[Array, np.ndarray]:
        """H over so many components, and the mean B."""
        place = self._place
        outputs = seen.outputs.shape[1]
        exact = place.device.algebra.zeros(count, outputs, count * outputs)
        total = np.zeros((outputs, outputs))
        for span in place.chunks(len(seen.features), (count + outputs) * outputs):
            curvatures = seen.curvatures(span)
            total += curvatures.sum(axis=0)
            placed = place.device.asarray(curvatures)
            leading = place.phi(seen.features[span]) @ self._basis[:, :count]
            for k in range(outputs):
                rows = leading[:, :, None] * placed[:, None, k]
                exact[:, k] += leading.T @ rows.reshape(len(rows), -1)
        return exact.reshape(count * outputs, -1), total / seen.weights.sum()

    @property
    def eigenvalues(self) -> np.ndarray:
        return np.concatenate([to_host(self._values), to_host(self._other_values).ravel()])

    def inverse(self, prior: float) -> Inverse:
        with self._place.active():
            exact = (self._vectors / (self._values + prior)) @ self._vectors.T
            others = 1 / (self._other_values + prior)
        return Inverse(self._basis, exact, self._output_vectors, others)


def leaving_out(place: Workplace, seen: Seen, inverse: Inverse) -> tuple[np.ndarray, np.ndarray]:
    """One Newton step of the problem without each image, from the optimum with all of them.

    It moves the weights by inverse·Jᵀ·push. Returns each image's push, and its outputs afterwards.
    """
    pushes = seen.loss.derivative(seen.outputs, seen.targets) * seen.weights[:, None]
    outputs = seen.outputs.copy()
    with progress.job("leaving each image out", total=len(outputs)):
        for span, covariances in inverse.covariances(place, seen.features):
            # Woodbury's identity takes the image's own curvature out of H.
            remaining = np.eye(outputs.shape[1]) - seen.curvatures(span) @ covariances
            pushes[span] = np.linalg.solve(remaining, pushes[span, :, None])[..., 0]
            outputs[span] += (covariances @ pushes[span, :, None])[..., 0]
    return pushes, outputs
