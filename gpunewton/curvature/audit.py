"""Finds the labels that are likely to be wrong.

A model has learnt the wrong labels of its own training images, so its answers hide them, and so may
its late features. Simple models that are fitted without an image and its copies do not. An image
that the model never saw is best judged by the model itself. So its opinion counts there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..data.tasks import Task
from ..engine.ranks import Ranks
from ..estimators import prediction
from ..estimators.base import Estimator
from ..estimators.coding import Coding, check_weights
from ..support import progress
from ..support.arrays import Array
from . import doubts, head, opinions
from .doubts import Doubts
from .near_duplicates import duplicate_of

_FEWEST_TO_FIT = 10  # different images
_EARLY_FEATURES = 512  # at most, unless there are more channels
_SQUARED_TO_LOGITS = 8  # the most that outputs of the squared loss, from 0 to 1, are stretched
_FEWEST_FEATURES = 64  # that a memory limit may narrow them to
_ARRAYS_OF_FEATURES = 6  # that are held at once, with a row for each image
_ARRAYS_OF_OUTPUTS = 20
_EASIEST = 0.5  # of the mean error of real targets, which any image is allowed
_FLAGGED = 0.5
_FIRST_FLAGGED = 0.25  # as one look costs little, and a small set seldom gives more certainty


@dataclass(frozen=True, eq=False)
class Audit:
    """Each array has one entry for each image."""

    suspicion: np.ndarray  # from 0 to 1; the higher, the likelier its label is wrong
    suggested: np.ndarray  # the likeliest other class; or the marks or values that are expected
    duplicate_of: np.ndarray  # the first image that it nearly equals, or -1
    flagged: np.ndarray  # True for the labels that are worth a look


def _pooled(maps: np.ndarray, side: int) -> np.ndarray:
    """Over a grid of at most so many cells each way, a row an image."""
    for axis in (1, 2):
        parts = np.array_split(maps, min(side, maps.shape[axis]), axis)
        maps = np.stack([part.mean(axis) for part in parts], axis)
    return maps.reshape(len(maps), math.prod(maps.shape[1:]))


def _early_features(model: Estimator, X: Array) -> np.ndarray | None:
    """That cannot have learnt the labels: those of the frozen layers, or of a first convolution,
    or the inputs. None where the output layer's own are such."""
    net = model.network_
    frozen = model.model_.record.recipe.frozen_layers
    if net.leaves_only_head(frozen):
        return None
    first = net.weighted[0]
    if first.layer >= frozen and first.positions == 1:
        return prediction.inputs(model.model_, model._checked(X))
    last = net.nodes[net.nodes_before(max(frozen, first.layer + 1)) - 1]
    side = 1 if first.layer < frozen else max(1, math.isqrt(_EARLY_FEATURES // last.out_channels))

    def pooled(outputs: np.ndarray) -> np.ndarray:
        return _pooled(outputs.reshape(len(outputs), *last.out_shape), side)

    return model._cached_answers(X, last.index + 1, pooled)


def _as_rows(coding: Coding, encoded: np.ndarray) -> np.ndarray:
    """Of booleans, or of real values."""
    if coding.task == Task.CLASSIFY:
        return np.asarray(encoded[:, None] == np.arange(len(coding.classes)))
    return encoded > 0 if coding.task == Task.MULTILABEL else encoded


def _pairs(scores: np.ndarray) -> np.ndarray:
    """Each tag of each image as a choice between two classes, of which the first scores 0."""
    return np.column_stack([np.zeros(scores.size), scores.ravel()])


def _sides(tags: np.ndarray) -> np.ndarray:
    return np.column_stack([~tags.ravel(), tags.ravel()])


def _of_tags(logits: np.ndarray, tags: np.ndarray) -> Doubts:
    parts, shares = doubts.of_classes(logits, _sides(tags))
    return Doubts(parts.reshape(tags.shape), shares[:, 1].reshape(tags.shape))


class _Labels:
    """Judges one set of labels. `truth` is a row of marks or of values for each image.

    Only one image of a group of copies has a weight, and the others get its opinions.
    """

    def __init__(
        self, coding: Coding, truth: np.ndarray, weights: np.ndarray, duplicates: np.ndarray
    ) -> None:
        self._coding = coding
        self._truth = truth
        groups = np.where(duplicates < 0, np.arange(len(truth)), duplicates)
        heaviest_first = np.argsort(-weights, kind="stable")
        _, places, numbers = np.unique(
            groups[heaviest_first], return_index=True, return_inverse=True
        )
        self._standing = heaviest_first[places]  # for each group
        self._groups = numbers[np.argsort(heaviest_first)]
        own = weights[self._standing]
        self.weights = np.zeros(len(truth))
        self.weights[self._standing] = own / own[own > 0].mean()

    @property
    def can_be_fitted(self) -> bool:
        counted = self._truth[self.weights > 0]
        return len(counted) >= _FEWEST_TO_FIT and bool((counted != counted[0]).any())

    def by_the_model(self, outputs: np.ndarray) -> Doubts:
        coding, truth, weights = self._coding, self._truth, self.weights
        if coding.task == Task.REGRESS:
            return doubts.of_values(outputs, truth, weights)
        marks = truth
        if coding.task == Task.CLASSIFY:
            logits = coding.by_class(outputs)
        else:
            logits = _pairs(2 * outputs - 1 if coding.loss == "squared" else outputs)
            marks, weights = _sides(truth), np.repeat(weights, truth.shape[1])
        stretch = _SQUARED_TO_LOGITS if coding.loss == "squared" else 1 / coding.temperature
        logits = stretch * logits
        if self.can_be_fitted:
            logits = doubts.softened(logits, marks, weights)
        if coding.task == Task.CLASSIFY:
            return doubts.of_classes(logits, truth)
        return _of_tags(logits, truth)

    def by_the_others(self, place: head.Workplace, features: np.ndarray) -> Doubts:
        """A feature's spread may show its worth or only its unit, so both are tried."""
        features = features[self._standing]
        weights = self.weights[self._standing]
        marks = self._truth[self._standing]
        if self._coding.task == Task.REGRESS:
            return self._of_values(place, features, doubts.tamed(marks), weights)
        targets = marks.astype(np.float64)
        scores = []
        for each_alone in (False, True):
            rows = opinions.directions(opinions.standardised(features, each_alone=each_alone))
            rows = place.device.asarray(rows)
            if not each_alone:
                scores.append(
                    opinions.by_ridge(
                        place, opinions.kernel_features(place, rows), targets, weights
                    )
                )
            if self._coding.task == Task.CLASSIFY:
                scores += opinions.by_discriminant(place, rows, marks, weights)
            else:
                scores.append(opinions.by_ridge(place, rows, targets, weights))
        counts = np.maximum(weights @ marks - weights[:, None] * marks, 0)  # of the other images
        if self._coding.task == Task.CLASSIFY:
            logits = doubts.joined(scores, marks, weights, counts)
            return doubts.of_classes(logits[self._groups], self._truth)

        others = weights.sum() - weights[:, None]
        shares = counts / others
        scores = [_pairs(each - shares) for each in scores] + [_pairs(shares - 0.5)]
        counts = np.column_stack([np.maximum(others - counts, 0).ravel(), counts.ravel()])
        logits = doubts.joined(scores, _sides(marks), np.repeat(weights, marks.shape[1]), counts)
        return _of_tags(logits.reshape(len(marks), -1)[self._groups].reshape(-1, 2), self._truth)

    def _of_values(
        self, place: head.Workplace, features: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> Doubts:
        """Some kinds of image are harder than others, so the size of the error is predicted too."""
        predictions = []
        for each_alone in (True, False):
            rows = opinions.standardised(features, each_alone=each_alone)
            predictions.append(
                opinions.by_ridge(place, place.device.asarray(rows), values, weights)
            )
        curved = opinions.kernel_features(place, place.device.asarray(opinions.directions(rows)))
        predictions.append(opinions.by_ridge(place, curved, values, weights))
        expected = doubts.mixed(predictions, values, weights)
        errors = np.abs(expected - values)
        errors = np.minimum(errors, np.quantile(errors[weights > 0], doubts.USUAL_ERRORS, axis=0))
        sizes = opinions.by_ridge(place, curved, errors, weights)
        sizes = np.maximum(sizes, _EASIEST * errors.mean(axis=0))[self._groups]
        return doubts.of_values(expected[self._groups], self._truth, self.weights, sizes)

    def misfit(self, opinion: Doubts) -> float:
        truth = doubts.tamed(self._truth) if self._coding.task == Task.REGRESS else self._truth
        return float(self.weights @ np.square(opinion.expected - truth).sum(axis=1))


def _has_learnt(
    model: Estimator, outputs: np.ndarray, encoded: np.ndarray, weights: np.ndarray
) -> bool:
    """Whether it scores better on these labels than it could on new images."""
    coding, held_out = model._coding, model.model_.record.held_out
    score = coding.score(coding.decide(outputs), encoded, weights, Ranks())
    return held_out is not None and score > held_out.high


def _suspicion(found: list[Doubts], weights: np.ndarray) -> np.ndarray:
    """All opinions together give the best order. But one that has learnt the labels doubts none,
    so the sizes are those of the most doubtful opinion of each image."""
    order = Doubts(np.mean([each.parts for each in found], axis=0), found[0].expected).whole
    sizes = np.max([doubts.chances(each.whole, weights) for each in found], axis=0)
    return np.asarray(np.sort(sizes)[np.searchsorted(np.sort(order), order)])


def _suggested(task: Task, found: list[Doubts], truth: np.ndarray) -> np.ndarray:
    expected = np.mean([each.expected for each in found], axis=0)
    if task == Task.CLASSIFY:
        return np.asarray(np.where(truth, -1, expected).argmax(axis=1))
    if task == Task.REGRESS:
        return np.asarray(expected)
    parts = np.mean([each.parts for each in found], axis=0)
    is_changed = parts >= np.minimum(0, parts.max(axis=1, keepdims=True))
    return np.asarray(truth != is_changed, np.int64)


def _doubts(
    model: Estimator,
    labels: _Labels,
    views: list[np.ndarray],
    outputs: np.ndarray,
    has_learnt: bool,
) -> list[Doubts]:
    """The model's own count only where it may know more than the simple models."""
    own = labels.by_the_model(outputs)
    if not labels.can_be_fitted:
        return [own]
    place = head.Workplace(model)
    images = len(outputs)
    place.hold(
        f"the features of {images:,} images", sum(each.nbytes for each in views) // head.REAL
    )
    place.hold("the audit's opinions", images * _ARRAYS_OF_OUTPUTS * own.expected.shape[1])
    room = place.spare() / head.REAL / 2  # the other half is the kernel's
    widest = max(each.shape[1] for each in views)
    fitting = room / (_ARRAYS_OF_FEATURES * images + (head.SQUARES_HELD + 1) * min(images, widest))
    width = min(widest, max(int(fitting), _FEWEST_FEATURES))
    place.hold("the audit's work on the features", images * _ARRAYS_OF_FEATURES * width)
    found = []
    with place.active(), progress.job("leaving each image out", total=len(views), unit="fits"):
        for features in views:
            found.append(labels.by_the_others(place, opinions.narrowed(features, width)))
            progress.advance(1)
    if has_learnt or labels.misfit(own) > min(map(labels.misfit, found)):
        return found
    return [*found, own]


def audit(model: Estimator, X: Array, y: object = None, *, sample_weight: object = None) -> Audit:
    """Judges the labels y of the images X, which the model may or may not have been trained on.

    The result has four arrays, with one entry for each image. `suspicion` lies between 0 and 1,
    and is highest where the label is likeliest to be wrong. `flagged` is True for the labels that
    are worth a look. `suggested` is the likeliest other class. `duplicate_of` is the index of an
    earlier image that this one nearly equals, or -1.

    `sample_weight` is how much an image counts in judging the others. Each is judged itself.

    >>> import gpunewton as gn, numpy as np
    >>> X = np.linspace(-1, 1, 40)[:, None]
    >>> y = np.where(X[:, 0] > 0, "right", "left")
    >>> y[3] = "right"
    >>> found = gn.audit(gn.Classifier().fit(X, y), X, y)
    >>> np.flatnonzero(found.flagged).tolist(), str(found.suggested[3])
    ([3], 'left')
    """
    head.refuse_ranks(head.check_model(model), "audit")
    coding = model._coding
    with model._shown():
        X, y, sample_weight = model._opened(X, y, sample_weight)
        seen = head.seen_by(model, X, y, sample_weight)
        images = len(seen.features)
        weights = check_weights(1 if sample_weight is None else sample_weight, images)
        assert weights is not None
        early = _early_features(model, X)
        views = [seen.features] if early is None else [early, seen.features]
        duplicates = duplicate_of(model, X, views[0])
        encoded = coding.encode("y", y, images)
        truth = _as_rows(coding, encoded)
        labels = _Labels(coding, truth, weights, duplicates)
        has_learnt = _has_learnt(model, seen.outputs, encoded, weights)
        found = _doubts(model, labels, views, seen.outputs, has_learnt)
    suspicion = _suspicion(found, labels.weights)
    suggested = coding.decode(_suggested(coding.task, found, truth))
    flagged = (suspicion > _FLAGGED) | (suspicion >= max(suspicion.max(), _FIRST_FLAGGED))
    return Audit(suspicion, suggested, duplicates, flagged)
