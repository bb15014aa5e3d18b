"""Turns opinions into doubt: the log of how much likelier a label is if wrong than if right.

A wrong label is taken to be any other class, a tag turned over, or any value in the usual range.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..nn.losses import sigmoid, softmax

_MOST_SCORES = 200_000  # of one opinion, that the few weights are fitted on
_WEIGHT_SPREAD = 5.0  # of an opinion's weight beforehand, where its scores have a spread of 1
_UNEVEN_SPREAD = 0.5  # of the weights about their mean, as few images cannot choose among them
_SOFTENING_SPREAD = 0.2  # of the factor on a model's own logits, about 1
_SHARE_PENALTY = 30  # on the share of wrong labels, so that hard images do not pass for them
_SHARES = 1e-3, 0.3
_USUAL_SHARE = 0.04  # of wrong labels, before any is seen
_USUAL_IMAGES = 200  # that this counts for
_ROUNDS = 30
_FREEDOM = 6  # of Student's t for errors, whose density at 0 and a bound follow
_PEAK = 0.383
_BOUND = 1.943
USUAL_ERRORS = 0.9  # the share below that bound
_USUAL_RANGE = 0.02, 0.98
_LEAST = 1e-9
_FINEST_ERROR = 1e-3  # of that range


class Doubts(NamedTuple):
    """Both have a row for each image."""

    parts: np.ndarray  # for its class, for each tag, or for each target and all together
    expected: np.ndarray  # the probabilities of the classes or tags, or the values

    @property
    def whole(self) -> np.ndarray:
        """Any one part may be the wrong one."""
        return np.asarray(np.logaddexp.reduce(self.parts, axis=1) - np.log(self.parts.shape[1]))


def chances(doubts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """That each label is wrong, at the share of wrong ones that the doubts themselves show."""
    share = _USUAL_SHARE
    for _ in range(_ROUNDS):
        found = sigmoid(doubts + np.log(share / (1 - share)))
        share = (weights @ found + _USUAL_SHARE * _USUAL_IMAGES) / (weights.sum() + _USUAL_IMAGES)
    return np.asarray(found)


def _fitted_weights(
    scores: np.ndarray, base: np.ndarray, marks: np.ndarray, weights: np.ndarray, most: float | None
) -> np.ndarray:
    """Of the opinions, which make the labels likeliest if a share of them is wrong. They are
    expected at their `most`, or else at 0."""
    from scipy.optimize import minimize

    rivals = marks.shape[1] - 1
    expected = most or 0.0

    def surprise(point: np.ndarray) -> tuple[float, np.ndarray]:
        factors, share = point[:-1], point[-1] ** 2
        shares = softmax(np.tensordot(factors, scores, 1) + base)
        right = shares[marks]
        astray = (1 - right) / rivals
        likelihoods = (1 - share) * right + share * astray
        pulls = weights * (1 - share - share / rivals) * right / likelihoods
        off = (factors - expected) / _WEIGHT_SPREAD
        uneven = (factors - factors.mean()) / _UNEVEN_SPREAD
        value = (
            (off @ off + uneven @ uneven) / 2
            + _SHARE_PENALTY * share
            - weights @ np.log(likelihoods)
        )
        by_factors = off / _WEIGHT_SPREAD + uneven / _UNEVEN_SPREAD
        by_factors -= np.tensordot(scores, pulls[:, None] * (marks - shares))
        by_share = _SHARE_PENALTY - weights @ ((astray - right) / likelihoods)
        return value, np.append(by_factors, 2 * point[-1] * by_share)

    start = np.append(np.full(len(scores), most or 1 / len(scores)), _USUAL_SHARE**0.5)
    bounds = [*[(0, most)] * len(scores), np.sqrt(_SHARES)]
    return np.asarray(minimize(surprise, start, jac=True, bounds=bounds).x[:-1])


def _sampled(marks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    rows = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    return rows[: max(_USUAL_IMAGES, _MOST_SCORES // marks.shape[1])]


def joined(
    scores: list[np.ndarray], marks: np.ndarray, weights: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Logits from several opinions' scores, and from how many other images each class has."""
    base = np.log(counts + 1)
    rows = _sampled(marks, weights)
    sample = np.stack([each[rows] for each in scores])
    sample -= sample.mean(axis=2, keepdims=True)
    spreads = np.maximum(sample.std(axis=(1, 2)), _LEAST)
    sample /= spreads[:, None, None]
    factors = _fitted_weights(sample, base[rows], marks[rows], weights[rows], None) / spreads
    for factor, each in zip(factors, scores, strict=True):
        base += factor * each
    return np.asarray(base)


def softened(logits: np.ndarray, marks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As far as the labels ask for. They are never sharpened, as they may have been learnt."""
    rows = _sampled(marks, weights)
    whole = _WEIGHT_SPREAD / _SOFTENING_SPREAD  # the weight that leaves them as they are
    scores = logits[None, rows] / whole
    (factor,) = _fitted_weights(scores, np.zeros(1), marks[rows], weights[rows], whole)
    return np.asarray(logits * factor / whole)


def of_classes(logits: np.ndarray, marks: np.ndarray) -> Doubts:
    rivals = np.logaddexp.reduce(np.where(marks, -np.inf, logits), axis=1)
    parts = rivals - np.log(max(marks.shape[1] - 1, 1)) - logits[marks]
    return Doubts(parts[:, None], softmax(logits))


def tamed(values: np.ndarray) -> np.ndarray:
    """No farther outside the usual range than that is wide."""
    low, high = np.quantile(values, _USUAL_RANGE, axis=0, method="nearest")
    return np.where(low < high, np.clip(values, 2 * low - high, 2 * high - low), values)


def mixed(predictions: list[np.ndarray], values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each target takes the mixture of the predictions that fits it best."""
    from scipy.optimize import nnls

    roots = np.sqrt(weights)
    expected = np.empty_like(values)
    for k, target in enumerate(values.T):
        mean = np.average(target, weights=weights)
        columns = np.column_stack([each[:, k] for each in predictions]) - mean
        mixture = nnls(columns * roots[:, None], (target - mean) * roots)[0]
        expected[:, k] = mean + columns @ mixture
    return expected


def of_values(
    expected: np.ndarray, values: np.ndarray, weights: np.ndarray, sizes: np.ndarray | float = 1.0
) -> Doubts:
    """`sizes` are in proportion to the errors that right values would have."""
    rows = weights > 0
    errors = np.abs(expected - values)
    sizes = np.maximum(sizes, _LEAST)
    # The values are in units of the training set's spread, which stands in where they are alike.
    low, high = np.quantile(values[rows], _USUAL_RANGE, axis=0, method="nearest")
    width = np.where(low < high, high - low, 1.0)
    usual = (
        sizes * np.quantile((errors / sizes)[rows], USUAL_ERRORS, axis=0, method="lower") / _BOUND
    )
    scale = np.maximum(usual, _FINEST_ERROR * width)
    surprises = (_FREEDOM + 1) / 2 * np.log1p((errors / scale) ** 2 / _FREEDOM)
    parts = surprises + np.log(scale / width / _PEAK)
    # A row of another image, with all its targets wrong, is as likely as one wrong target.
    together = parts.sum(axis=1) + np.log(parts.shape[1])
    return Doubts(
        np.column_stack([parts, together]) + np.log((1 + 1 / parts.shape[1]) / 2), expected
    )
