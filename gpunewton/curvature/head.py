"""What the tools share that work on a fitted model's output layer.

φ is an image's features, with a 1 appended if the layer trains a bias. B is the loss's curvature in
its outputs. The layer's problem is convex, and its Hessian is Σ weight·(φ·φᵀ ⊗ B).
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from .. import backends
from ..data.sources import KnownWhite
from ..engine.account import Account, byte_limit, pieces
from ..engine.ranks import Ranks, rank_and_size
from ..estimators.base import Estimator
from ..estimators.coding import check_weights
from ..estimators.pretrained import is_module
from ..nn.losses import LOSSES, BuiltIn, softmax
from ..support import progress
from ..support.arrays import Array, to_host

REAL = 8  # bytes
SQUARES_HELD = 6  # by an eigendecomposition and its results
_ROUNDING = 1e-13  # of eigenvalues, as a share of the largest


def check_model(model: object) -> Estimator:
    if is_module(model):
        raise ValueError(
            f"model is a PyTorch module, a {type(model).__name__}; wrap it first, as "
            "gpunewton.Classifier.from_torch(module, (height, width, channels)), or likewise as a "
            "Regressor"
        )
    if not isinstance(model, Estimator):
        raise ValueError(f"model must be a fitted Classifier or Regressor, not {model!r}")
    model.network_  # noqa: B018  (it raises if the model is not fitted)
    return model


def refuse_ranks(model: Estimator, tool: str) -> None:
    """A rank's own part would pass for the whole set."""
    if (size := rank_and_size(model.comm)[1]) > 1:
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
        self.require(what, values * REAL, beside=values * REAL)

    def hold(self, what: str, values: int) -> None:
        """For as long as the workplace lasts."""
        self.require(what, values * REAL)
        self.resident[what] = values * REAL

    def chunks(self, images: int, values_each: int) -> Iterator[slice]:
        return progress.through(pieces(images, values_each * REAL, self.room()))

    def phi(self, features: np.ndarray) -> Array:
        """φ of each image, on the device."""
        rows = np.ones((len(features), self.width))
        rows[:, : features.shape[1]] = features
        return self.device.asarray(rows)


def principal_axes(place: Workplace, rows: Array, weights: np.ndarray) -> tuple[Array, Array]:
    """The eigenvectors of Σ weight·row·rowᵀ that span the rows, as columns, and their values."""
    count, width = rows.shape
    side = min(count, width)
    place.require(f"the axes of {width:,} features", (SQUARES_HELD * side + width) * side * REAL)
    roots = place.device.asarray(np.sqrt(weights[:, None]))
    is_wide = count < width
    if is_wide:
        gram = rows @ rows.T * roots * roots.T
    else:
        gram = place.device.algebra.zeros(width, width)
        for span in pieces(count, width * REAL, place.room()):
            weighted = rows[span] * roots[span]
            gram += weighted.T @ weighted
    values, vectors = place.device.algebra.eigenpairs(gram)
    found = to_host(values)
    first = min(int(np.searchsorted(found, _ROUNDING * found[-1], "right")), side - 1)
    values, vectors = values[first:], vectors[:, first:]
    if is_wide:
        vectors = rows.T @ (roots * vectors / (values**0.5 if found[-1] else 1))
    return vectors, values


def turned(place: Workplace, rows: Array, axes: Array) -> Array:
    """rows·axes, in the memory of the rows, which are lost."""
    count, width = len(rows), axes.shape[1]
    found = rows.reshape(-1)[: count * width].reshape(count, width)
    for span in pieces(count, width * REAL, place.room()):
        found[span] = rows[span] @ axes
    return found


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
    model: Estimator, X: Array, y: object, sample_weight: object = None, *, is_asked: bool = False
) -> Seen:
    """The features of images that are only asked about, whose labels are `t`, are not cached."""
    given = model._checked(X)
    count = len(given.images if isinstance(given, KnownWhite) else given)
    if not count:
        raise ValueError("X holds no images")
    targets = model._targets("t" if is_asked else "y", y, count, Ranks())
    weights = np.ones(count)
    for factors in targets.weights, check_weights(sample_weight, count):
        if factors is not None:
            weights *= factors
    if not weights.any():
        raise ValueError("no image of X has a weight above zero")
    net = model.network_
    size = count * (net.nodes[-1].depth * model.model_.theta.itemsize + 2 * net.classes * REAL)
    Workplace(model).require(f"the features of {count:,} images", size)
    features = model._embedded(X, cached=not is_asked)
    rows = targets.as_rows(net.classes, np.dtype(np.float64))
    return Seen(features, head_outputs(model, features), rows, weights, LOSSES[model.model_.loss])


def trained_on(model: Estimator, X: Array, y: object, sample_weight: object = None) -> Seen:
    """The training set, in which the images that `fit` held out have no weight."""
    seen = seen_by(model, X, y, sample_weight)
    weights = np.where(model._trained_on(X, y), seen.weights, 0.0)
    if not weights.any():
        raise ValueError("the model was trained on none of the images of X; give its training set")
    return seen._replace(weights=weights)
