"""Which training images an answer rests on."""

from __future__ import annotations

import copy
import warnings

import numpy as np

from ..data.torch_data import two_sets
from ..data.torch_reading import is_torch_data
from ..estimators.base import Estimator
from ..nn.network import Network
from ..support import progress
from ..support.arrays import Array, like, to_host
from . import head, layer_influence
from .effects import Effects, log_odds, rises_by_odds
from .head_hessian import HeadHessian

# Where the model had no regulariser, as shares of the weighted features' squares.
_LEAST_PRIOR = 1e-12
_USUAL_PRIOR = 1e-4  # under trained layers, whose features may separate the classes
_SETTLED = 0.02  # the most that a last Newton step moves an output
_WILD = 8  # times the median length of φ
_MOST_WILD = 5  # images
_MOST_STEPS = 60
_STEP_SIZES = 0.5 ** np.arange(20)
_ARRAYS_OF_OUTPUTS = 14  # that are held at once, with a row for each image
_ARRAYS_OF_WEIGHTS = 10


class _Head:
    """The output layer at its optimum. A fit ends before that, and where the classes lie far apart
    it may leave the slopes of single images many times too large."""

    def __init__(self, model: Estimator, place: head.Workplace, seen: head.Seen) -> None:
        self._place = place
        net = model.network_
        images = len(seen.features)
        place.hold(f"the curvature of {images:,} images", images * place.width)
        phi = place.phi(seen.features)
        self._basis, spreads = head.principal_axes(place, phi, seen.weights)
        self._phi = head.turned(place, phi, self._basis)
        place.hold("the features' axes", self._basis.size)
        place.hold(
            "the steps of its weights",
            (_ARRAYS_OF_WEIGHTS + _MOST_WILD) * net.classes * place.width,
        )
        record = model.model_.record
        is_alone = net.leaves_only_head(record.recipe.frozen_layers) and not record.is_imported
        share = _LEAST_PRIOR if is_alone else _USUAL_PRIOR
        self._prior = 1 / model.C_ or share * (float(to_host(spreads).sum()) or 1.0)
        if not is_alone:  # smoothing would have the surest images hold their own class back
            seen = _unsmoothed(seen)
        self._temperature = model._coding.temperature if is_alone else 1.0
        units = model.model_.target_units
        self._units = np.ones(net.classes) if units is None else units[1]

        weight, bias = net.head(model.model_.theta)
        trains_bias = place.width > weight.shape[1]
        self._fixed_bias = np.zeros(net.classes) + (0 if trains_bias else bias)
        rows = np.column_stack([weight, bias]) if trains_bias else weight
        self._theta = place.device.asarray(rows) @ self._basis
        self._seen = seen._replace(outputs=self._outputs(self._phi))
        with progress.job("measuring the curvature", unit="steps"):
            self._hessian = self._settle()
            self._without = {k: self._refitted_without(k) for k in self._wild_images()}
        self.pushes = self._hessian.pushes(self._seen)
        self.reach = np.sqrt((self.pushes**2 * self._hessian.spreads).sum(axis=1))

    def _outputs(self, phi: Array) -> np.ndarray:
        return np.asarray(to_host(phi @ self._theta.T) + self._fixed_bias)

    def _wild_images(self) -> list[int]:
        """One Newton step is poor for these, unless the loss is squared."""
        if self._seen.loss.name == "squared":
            return []
        features = self._seen.features
        lengths = np.sqrt(1 + np.einsum("ij,ij->i", features, features))
        longest = np.argsort(-lengths)[:_MOST_WILD]
        return [int(k) for k in longest if lengths[k] > _WILD * np.median(lengths)]

    def _refitted_without(self, image: int) -> Array:
        weights = self._seen.weights.copy()
        weights[image] = 0
        twin = copy.copy(self)
        twin._theta = self._theta.copy()
        twin._seen = self._seen._replace(weights=weights)
        twin._settle()
        return twin._theta

    def _settle(self) -> HeadHessian:
        steps_left = _MOST_STEPS
        while True:
            hessian = HeadHessian(self._place, self._phi, self._seen, self._prior)
            moved = self._take_newton_step(hessian)
            progress.advance(1)
            steps_left -= 1
            if moved < _SETTLED or not steps_left:
                return hessian
            del hessian  # to make room for the next

    def _take_newton_step(self, hessian: HeadHessian) -> float:
        """Returns the most that an output moved."""
        _, outputs, targets, weights, loss = self._seen
        slopes = self._place.device.asarray(loss.derivative(outputs, targets).T * weights)
        gradient = slopes @ self._phi + self._prior * self._theta
        step = -hessian.solve(gradient[:, None])[:, 0]
        moves = to_host(self._phi @ step.T)

        def value(size: float) -> float:
            squares = float(to_host(((self._theta + size * step) ** 2).sum()))
            losses = loss.values(outputs + size * moves, targets)
            return float(weights @ losses) + self._prior * squares / 2

        before = value(0.0)
        size = next((float(each) for each in _STEP_SIZES if value(float(each)) <= before), 0.0)
        self._theta += size * step
        self._seen = self._seen._replace(outputs=outputs + size * moves)
        return size * float(np.abs(moves).max())

    def rises(self, asked: head.Seen) -> np.ndarray:
        """Of the loss that a user would measure: at the temperature, or in the targets' units."""
        phi = self._place.phi(asked.features) @ self._basis
        found = self._rises_by_one_step(asked, phi)

        def losses(theta: Array) -> np.ndarray:
            outputs = (to_host(phi @ theta.T) + self._fixed_bias) / self._temperature
            return np.asarray(asked.loss.values(outputs, asked.targets))

        for image, theta in self._without.items():
            found[:, image] = losses(theta) - losses(self._theta)
        return found

    def _rises_by_one_step(self, asked: head.Seen, phi: Array) -> np.ndarray:
        device = self._place.device
        scale = self._units / self._temperature
        outputs = self._outputs(phi) * scale
        pushes = device.asarray((self.pushes * scale).T[:, None])

        def moves(directions: np.ndarray) -> Array:
            vectors = device.asarray(directions.T[:, :, None]) * phi
            return self._hessian.outputs_of(self._hessian.solve(vectors)) * pushes

        if asked.loss.name == "cross_entropy":
            odds, slopes = log_odds(outputs, asked.targets)
            return rises_by_odds(odds, to_host(moves(slopes).sum(axis=0)))
        targets = asked.targets * self._units
        moved = device.asarray(outputs[:, None]) + moves(np.ones_like(outputs)).transpose(1, 2, 0)
        repeated = device.xp.broadcast_to(device.asarray(targets[:, None]), moved.shape)
        after = asked.loss.values(*(each.reshape(-1, len(scale)) for each in (moved, repeated)))
        before = asked.loss.values(outputs, targets)
        return np.asarray(to_host(after).reshape(len(outputs), -1) - before[:, None])


def _unsmoothed(seen: head.Seen) -> head.Seen:
    if seen.loss.name != "cross_entropy":
        return seen
    is_label = seen.targets.argmax(axis=1)[:, None] == np.arange(seen.targets.shape[1])
    return seen._replace(targets=is_label.astype(np.float64))


def _check_count(model: Estimator, given: int, is_strict: bool) -> None:
    """A model keeps nothing of any one image, so it can tell only that there are others."""
    trained = model.model_.record.trained_images
    if trained is None or given == trained:
        return
    counts = f"the model was trained on {trained:,} images, but {given:,} are given in their place"
    if given < trained:
        warnings.warn(f"{counts}, so each seems to matter more than it did", stacklevel=2)
        return
    remedy = "give the training set as it was, or train again"
    if is_strict:
        raise ValueError(f"{counts}, and it cannot tell which are new; {remedy}")
    warnings.warn(f"{counts}, so some are said to matter that never did; {remedy}", stacklevel=2)


def _through_the_head(
    model: Estimator, X: Array, y: object, T: Array, t: object, weights: object, is_strict: bool
) -> Effects:
    asked = _unsmoothed(head.seen_by(model, T, t, is_asked=True))
    given = head.trained_on(model, X, y, weights)
    count, outputs = asked.outputs.shape
    images = len(given.weights)
    place = head.Workplace(model)
    place.hold(f"the influence of {images:,} images on {count:,}", count * images)
    place.hold("their features", (given.features.nbytes + asked.features.nbytes) // head.REAL)
    place.hold("their outputs", _ARRAYS_OF_OUTPUTS * images * outputs)
    found = Effects(np.zeros((count, images)), np.zeros(images))
    if asked.loss.name == "cross_entropy" and outputs == 1:  # the only class has no loss
        return found
    rows = np.flatnonzero(given.weights)
    _check_count(model, len(rows), is_strict)
    given = given.take(rows)
    with place.active():
        optimum = _Head(model, place, given)
        found.reach[rows] = optimum.reach
        with progress.job("weighing each image", total=count):
            for span in place.chunks(
                count, outputs * (4 * len(rows) + _ARRAYS_OF_WEIGHTS * place.width)
            ):
                found.rises[span, rows] = optimum.rises(asked.take(span))
    return found


def _is_the_head(net: Network, trainable: str | int) -> bool:
    """A module that ends in no linear layer has a constant identity in the head's place."""
    if isinstance(trainable, str) and trainable == "head":
        return not net.nodes[-1].uses["weight"].parameter.is_constant
    frozen = net.frozen_layers(trainable)
    trained = net.size - net.parameters_before(frozen)
    return net.leaves_only_head(frozen) and trained == net.nodes[-1].parameter_count


def leaving_out(
    model: Estimator,
    X: Array,
    y: object,
    T: Array,
    t: object,
    trainable: str | int = "head",
    sample_weight: object = None,
    *,
    is_explained: bool = False,
) -> Effects:
    """If the result `is_explained` to a reader, it has the reach, and more images than the model
    was trained on are refused."""
    head.refuse_ranks(head.check_model(model), "influence")
    model.network_.warn_if_only_the_head(trainable)
    if is_torch_data(X) and is_torch_data(y) and isinstance(T, str | int) and t is None:
        raise ValueError(f"after two data sets, give {T!r} by its name, as trainable={T!r}")
    X, y, T, t = two_sets(X, y, T, t)
    if T is None:
        raise ValueError("T is missing; give the images to ask about, after the training set")
    with model._shown():
        X, y, sample_weight = model._opened(X, y, sample_weight)
        T, t, _ = model._opened(T, t, name="T")
        if _is_the_head(model.network_, trainable):
            return _through_the_head(model, X, y, T, t, sample_weight, is_explained)
        layers = layer_influence.Layers(model, X, y, sample_weight, trainable)
        _check_count(model, len(layers.rows), is_explained)
        return layers.effects(T, t, with_reach=is_explained)


def influence(
    model: Estimator,
    X: Array,
    y: object = None,
    T: Array = None,
    t: object = None,
    trainable: str | int = "head",
    sample_weight: object = None,
) -> Array:
    """How much the loss of each image of T, with its label in t, would rise if one image were left
    out of the training set X, y. It is (len(T), len(X)), and positive where that image helps.
    A PyTorch `Dataset` or `DataLoader` may stand for X and y, and another for T and t.

    trainable: which layers are taken to change. With "head" the output layer takes one Newton step
        from its optimum, which is very close to training again where only that layer was trained.
        With "all", or a count of layers from the end, the curvature is taken as Kronecker factors
        with corrected eigenvalues (EKFAC).
    sample_weight: as it was given to `fit`. An image that `fit` held out, or whose weight is 0, has
        an influence of exactly 0.

    >>> import gpunewton as gn, numpy as np
    >>> X, y = np.array([[-2.0], [-1], [1], [2]]), ["left", "left", "right", "right"]
    >>> model = gn.Classifier(C=1).fit(X, y)
    >>> int(gn.influence(model, X, y, [[0.5]], ["right"]).argmax())
    2
    """
    return like(X, leaving_out(model, X, y, T, t, trainable, sample_weight).rises)
