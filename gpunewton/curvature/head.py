"""The curvature of an output layer. Its problem is convex, so Gauss-Newton is the Hessian there.

Over the images, H = Σ weight·(φ·φᵀ ⊗ B), where φ is an image's features, with a 1 appended if the
layer trains a bias, and B is the loss's curvature in its outputs. In the basis of the features'
principal components, `HeadCurvature` is exact for the leading ones, which for a small head are all.
The others take the mean B for each image's. That suits a posterior, but not leaving an image out.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from .. import backends
from ..data.sources import KnownWhite
from ..engine.account import Account, byte_limit, pieces
from ..engine.ranks import Ranks, ranks_of
from ..estimators.base import Estimator
from ..estimators.coding import check_weights
from ..nn.losses import LOSSES, BuiltIn, softmax
from ..support import progress
from ..support.arrays import Array, to_host

MOST_EXACT = 768  # weights, as an eigendecomposition costs the cube of their number
_REAL = 8  # bytes
_SQUARES_HELD = 6  # by an eigendecomposition and its results


def check_model(model: object) -> Estimator:
    if not isinstance(model, Estimator):
        raise ValueError(f"model must be a fitted Classifier or Regressor, not {model!r}")
    model.network_  # noqa: B018  (it raises if the model is not fitted)
    return model


def refuse_ranks(model: Estimator, tool: str) -> None:
    """A rank's own part would pass for the whole set."""
    if (size := ranks_of(model.comm).size) > 1:
        raise ValueError(
            f"{tool} needs all the images in one process, but the model's comm has {size} ranks; "
            "call it on one rank with all the images, after model.set_params(comm=None)"
        )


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
    loss: BuiltIn

    def take(self, rows: slice | np.ndarray) -> Seen:
        arrays = self.features, self.outputs, self.targets, self.weights
        return Seen._make([*(each[rows] for each in arrays), self.loss])

    def curvatures(self) -> tuple[np.ndarray, np.ndarray | None]:
        """weight·B is diag(first) - second·secondᵀ for each image. Only softmax has a second."""
        weights = self.weights[:, None]
        if self.loss.name == "cross_entropy":
            shares = softmax(self.outputs)
            return weights * shares, np.sqrt(weights) * shares
        ones = np.ones_like(self.outputs)
        return weights * self.loss.curvature(self.outputs, self.targets, ones), None


def head_outputs(model: Estimator, features: np.ndarray) -> np.ndarray:
    """In the terms of training."""
    weight, bias = model.network_.head(model.model_.theta)
    return np.asarray(features @ weight.T + bias, np.float64)


def seen_by(
    model: Estimator, X: Array, y: object, sample_weight: object = None, name: str = "y"
) -> Seen:
    given = model._checked(X)
    count = len(given.images if isinstance(given, KnownWhite) else given)
    if not count:
        raise ValueError("X holds no images")
    targets = model._targets(name, y, count, Ranks())
    weights = np.ones(count)
    for factors in targets.weights, check_weights(sample_weight, count):
        if factors is not None:
            weights *= factors
    if not weights.any():
        raise ValueError("no image of X has a weight above zero")
    net = model.network_
    size = count * (net.nodes[-1].depth * model.model_.theta.itemsize + 2 * net.classes * _REAL)
    Workplace(model).require(f"the features of {count:,} images", size)
    features = model._embedded(X)
    rows = targets.as_rows(net.classes, np.dtype(np.float64))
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

    def variances(
        self, place: Workplace, features: np.ndarray, contrasts: np.ndarray
    ) -> np.ndarray:
        """cᵀ·J·inverse·Jᵀ·c for each row c of `contrasts`, as (images, contrasts)."""
        outputs = len(self.output_vectors)
        count = len(self.exact) // outputs
        found = np.empty((len(features), len(contrasts)))
        with place.active():
            rows = place.device.asarray(contrasts)
            half = (self.exact.reshape(-1, outputs) @ rows.T).reshape(count, outputs, count, -1)
            forms = (half * rows.T[:, None]).sum(axis=1).reshape(count, -1)
            spreads = self.others @ place.device.xp.square(rows @ self.output_vectors).T
            for span in place.chunks(len(features), 2 * forms.shape[1] + 3 * len(self.basis)):
                leading, others = self._parts(place, features[span])
                products = (leading @ forms).reshape(len(leading), count, -1)
                found[span] = to_host((products * leading[:, :, None]).sum(axis=1))
                if len(self.others):
                    found[span] += to_host((others * others) @ spreads)
        return found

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


def _outer_rows(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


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
        exact = place.device.algebra.zeros(count * outputs, count * outputs)
        blocks = place.device.algebra.zeros(count, count * outputs)
        total = np.zeros((outputs, outputs))
        for span in place.chunks(len(seen.features), 2 * count * outputs + place.width):
            diagonals, couplings = seen.take(span).curvatures()
            leading = place.phi(seen.features[span]) @ self._basis[:, :count]
            total += np.diag(diagonals.sum(axis=0))
            blocks += leading.T @ _outer_rows(leading, place.device.asarray(diagonals))
            if couplings is not None:
                total -= couplings.T @ couplings
                rows = _outer_rows(leading, place.device.asarray(couplings))
                exact -= rows.T @ rows
        units = place.device.asarray(np.eye(outputs))
        exact += (blocks.reshape(count, 1, count, outputs) * units[:, None]).reshape(exact.shape)
        return exact, total / seen.weights.sum()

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
            diagonals, couplings = seen.take(span).curvatures()
            remaining = np.eye(outputs.shape[1]) - diagonals[:, :, None] * covariances
            if couplings is not None:
                remaining += couplings[:, :, None] * (couplings[:, None] @ covariances)
            pushes[span] = np.linalg.solve(remaining, pushes[span, :, None])[..., 0]
            outputs[span] += (covariances @ pushes[span, :, None])[..., 0]
    return pushes, outputs
