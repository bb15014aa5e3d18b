"""Finds the images that are copies of one another: exact, saved anew, or cropped a little.

Short sketches say which images are worth comparing, and so do a model's features. But features
also bring different images together, so the pixels have the last word.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..data.sources import Subset
from ..estimators.base import Estimator
from ..estimators.prediction import admitted
from ..support import progress
from ..support.arrays import Array, to_host
from ..support.spill import large_array
from . import thumbnails
from .head import Workplace
from .isolation import Cluster, clusters, unlikely_clusters
from .neighbours import Links, groups_of, short_links

_THUMBNAIL_VALUES = 4096
_SKETCH_VALUES = 256
_BRIGHTNESS_KEPT = 0.2  # of the difference between two sketches' lengths
_FINEST_ERROR = 0.016  # of white; images that differ by less are always one picture
_FINEST_OF_USUAL = 1 / 14  # of the error between any two images, for a set of little contrast
_PAIRS_FOR_USUAL = 200
_MOST_MOVED = 8  # in a cluster; more are likelier to be like parts before one camera
_SLIGHT_CHANGE = 0.3  # of a feature, as a share of the row's largest
_MOST_UNEVEN = 40  # the largest change of a feature over the median one
_DOMINANT = 0.5  # one feature's share of the variance
_ROWS_FOR_UNITS = 200
_LEAST_KIND = 5  # rows
_TIGHT = 0.05  # a radius, as a share of the gap, that makes copies of any cluster


def _mapped(place: Workplace, items: Array, function: Callable[[np.ndarray], np.ndarray]) -> Array:
    """In a file, if the results are too large for the memory."""
    shape = len(items), *function(to_host(items[:1])).shape[1:]
    results = large_array(shape, np.float32, place.room() / 8)
    for span in place.chunks(len(items), 4 * math.prod(items.shape[1:])):
        results[span] = function(to_host(items[span]))
    return results


def _sketches(rows: np.ndarray) -> np.ndarray:
    """Short rows at about the same distances, on which brightness has little effect."""
    rows = rows.reshape(len(rows), -1).astype(np.float64)
    if rows.shape[1] > _SKETCH_VALUES:  # sums with random signs keep the distances
        signs = np.random.default_rng(0).choice([-1.0, 1.0], rows.shape[1])
        padded = np.pad(rows * signs, ((0, 0), (0, -len(signs) % _SKETCH_VALUES)))
        rows = padded.reshape(len(rows), -1, _SKETCH_VALUES).sum(axis=1)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows * np.where(lengths > 0, lengths, 1) ** (_BRIGHTNESS_KEPT - 1)


def _first_equals(items: np.ndarray) -> np.ndarray:
    firsts: dict[bytes, int] = {}
    digests = (hashlib.sha256(item.tobytes()).digest()[:16] for item in items)
    return np.array([firsts.setdefault(digest, k) for k, digest in enumerate(digests)])


def _pairs_of(found: list[Cluster]) -> np.ndarray:
    return np.concatenate([np.empty((0, 2), np.intp), *(each.pairs for each in found)])


def _agree_throughout(two_rows: np.ndarray) -> bool:
    """Noise changes no feature much, or most of them alike. Another detail changes a few."""
    changes = np.ptp(two_rows, axis=0)
    slight = _SLIGHT_CHANGE * np.abs(two_rows).max()
    return changes.max() <= max(slight, _MOST_UNEVEN * np.median(changes))


def _in_like_units(rows: np.ndarray) -> None:
    """In place, where one feature's unit would leave the others no say in a distance."""
    spreads = np.asarray(rows[:: 1 + len(rows) // _ROWS_FOR_UNITS], np.float64).std(axis=0)
    variances = np.square(spreads)
    if variances.max() > _DOMINANT * variances.sum():
        rows /= np.where(spreads > 0, spreads, 1)


def _copied_rows(place: Workplace, rows: Subset) -> np.ndarray:
    """With no pixels to ask, a set that falls into large clusters throughout is taken to have so
    many kinds of row, and not so few rows."""
    sketches = _mapped(place, rows, _sketches)
    found = unlikely_clusters(sketches, short_links(place, sketches))
    if np.median(np.bincount(groups_of(_pairs_of(found), len(rows)))) >= _LEAST_KIND:
        found = [
            each
            for each in found
            if each.size < _LEAST_KIND or each.radius(sketches) <= _TIGHT * each.gap
        ]
    pairs = np.unique(_pairs_of(found), axis=0)
    return pairs[np.array([_agree_throughout(rows[pair]) for pair in pairs], bool)]


def _errors(place: Workplace, small: Subset, pairs: np.ndarray) -> np.ndarray:
    errors = np.empty(len(pairs))
    for span in place.chunks(len(pairs), 10 * math.prod(small.shape[1:])):
        errors[span] = thumbnails.worst_errors(small[pairs[span, 0]], small[pairs[span, 1]])
    return errors


def _copied_pictures(place: Workplace, small: Subset, features: Subset) -> np.ndarray:
    white = np.quantile(_mapped(place, small, lambda each: np.abs(each).max(axis=(1, 2, 3))), 0.9)
    any_pairs = np.random.default_rng(0).integers(len(small), size=(_PAIRS_FOR_USUAL, 2))
    usual = np.quantile(_errors(place, small, any_pairs), 0.75)
    finest = min(_FINEST_ERROR * white, _FINEST_OF_USUAL * usual)

    def most_error(gap: float) -> float:
        """The more unlike all others an image is, the more its copies may differ from it."""
        return math.sqrt(finest * min(gap, usual))

    coarse = _mapped(place, small, lambda each: _sketches(thumbnails.shrunk(each, _SKETCH_VALUES)))
    learnt = _mapped(place, features, _sketches)
    searches = [(rows, short_links(place, rows)) for rows in (coarse, learnt)]
    pairs = np.unique(np.concatenate([links.pairs for _, links in searches]), axis=0)
    errors = _errors(place, small, pairs)
    groups = groups_of(_pairs_of(clusters(Links(pairs, errors), most_error)), len(small))

    # Any image has a like one if it may be moved, so only those that stand out are aligned.
    standing_out = [each for search in searches for each in unlikely_clusters(*search)]
    suspects = _pairs_of([each for each in standing_out if each.size <= _MOST_MOVED])
    suspects = np.unique(suspects[groups[suspects[:, 0]] != groups[suspects[:, 1]]], axis=0)
    aligned = [thumbnails.worst_error_aligned(*small[pair]) for pair in suspects]
    links = Links(np.concatenate([pairs, suspects]), np.concatenate([errors, aligned]))
    return _pairs_of(clusters(links, most_error))


def duplicate_of(model: Estimator, X: Array, features: np.ndarray) -> np.ndarray:
    """For each image the first of its group of near-duplicates, or -1 for a first or only one."""
    place = Workplace(model)
    given = admitted(model.model_, model._checked(X))[0]
    are_rows = given.shape[1:3] == (1, 1)
    small = partial(thumbnails.thumbnails, most_values=_THUMBNAIL_VALUES)
    with progress.job("looking for duplicates", total=len(given)):
        items = _mapped(place, given, np.asarray if are_rows else small)
        if are_rows:
            _in_like_units(items)
        distinct, groups = np.unique(_first_equals(items), return_inverse=True)
        with progress.uncounted():
            if are_rows:
                pairs = _copied_rows(place, Subset(items, distinct))
            else:
                pairs = _copied_pictures(place, Subset(items, distinct), Subset(features, distinct))
    groups = groups_of(pairs, len(distinct))[groups]
    first = np.unique(groups, return_index=True)[1][groups]
    return np.where(first < np.arange(len(given)), first, -1)
