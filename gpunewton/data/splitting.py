"""Splits by content, so that an image and its copies lie on one side.

To hold images out, the first number of each one's sketch is wound round a circle, and those on one
arc are taken. An image's side then depends on no other image, and a few numbers tell it again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Array, spans
from .labels import hold_out, stratified_order
from .sketches import sketches

Gather = Callable[[Any], list[Any]]  # every rank's value

_FEWEST_TO_MEASURE = 8  # different images of a class
# A period that is longer holds the classes out unevenly, and one that is shorter parts copies. JPEG
# moves the key of an image with few values the most.
_PERIOD_IN_SPANS = 1.2
_OF_SMALL_IMAGES = 2.0
_FEW_VALUES = 500
_LEAST_PERIOD = 2.0**-32
_MOST_COMPARED = 4000  # images, each with each
_ROWS_AT_ONCE = 64
_NEAR = 0.15  # of the usual distance between two images of a class


def _alone(value: Any) -> list[Any]:
    return [value]


def _period(keys: np.ndarray, strata: np.ndarray, in_spans: float) -> float:
    """From the span of keys that a quarter of a class usually takes up. It is a power of two, so
    that more images seldom change it."""
    classes = [np.unique(keys[strata == each]) for each in np.unique(strata)]
    measured = [own for own in classes if len(own) >= _FEWEST_TO_MEASURE] or [np.unique(keys)]
    widths = [own[len(own) // 4 :] - own[: len(own) - len(own) // 4] for own in measured]
    wanted = max(in_spans * np.median(np.concatenate(widths)), _LEAST_PERIOD)
    return float(2 ** np.round(np.log2(wanted)))


def _places(keys: np.ndarray, period: float, seed: int) -> np.ndarray:
    """On the circle, from 0 to 1."""
    return np.asarray((keys / period + np.random.default_rng([seed, 0, 3]).random()) % 1)


def keys_of(images: Array, seed: int) -> np.ndarray:
    return sketches(images, seed, 1)[:, 0]


class Split(NamedTuple):
    """Which images a run held out. It says nothing of any one image."""

    share: float
    seed: int
    period: float | None = None  # None for a split by row
    kept_classes: tuple[int, ...] = ()  # whose images all train
    rows: int | None = None  # that a split by row was made of, if that is known
    is_unseen: bool = True  # by the weights that the run began with too

    @classmethod
    def by_content(
        cls, share: float, seed: int, keys: np.ndarray, strata: np.ndarray, values: int
    ) -> Split:
        """For images of so many `values` each."""
        in_spans = _OF_SMALL_IMAGES if values < _FEW_VALUES else _PERIOD_IN_SPANS
        return cls(share, seed, _period(keys, strata, in_spans))

    def holds(self, keys: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """A mask, from the keys and the class numbers of the images of all ranks."""
        if self.period is not None:
            held = _places(keys, self.period, self.seed) < self.share
        elif self.rows in (None, len(keys)):
            held = hold_out(strata, self.share, self.seed)
        else:
            raise ValueError(
                f"the model held images out by their rows among {self.rows:,}, so it needs its "
                f"whole training set in that order, and not {len(keys):,} images"
            )
        return np.asarray(held & ~np.isin(strata, self.kept_classes))


def _components(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def _near_groups(points: np.ndarray) -> np.ndarray:
    """Of different points of one class. A chain through much of the class is no group of copies."""
    from scipy.spatial.distance import cdist, pdist

    count = len(points)
    reach = _NEAR * np.median(pdist(points[:: max(1, count // 200)]))
    links = []
    for span in spans(count, _ROWS_AT_ONCE):
        is_near = cdist(points[span], points) < reach
        # The first and the last near point join a group as well as all pairs would.
        links.append([is_near.argmax(axis=1), count - 1 - is_near[:, ::-1].argmax(axis=1)])
    groups = _components(np.tile(np.arange(count), 2), np.hstack(links).ravel(), count)
    is_chain = np.bincount(groups)[groups] > max(count / 3, 3)
    return np.where(is_chain, count + np.arange(count), groups)


def copy_groups(sketched: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """A number from 0 for each image, which its copies share. It may join a few that only look
    alike, which does no harm to a split or to a count of independent images."""
    points, first, exact = np.unique(sketched, axis=0, return_index=True, return_inverse=True)
    groups = np.arange(len(points))
    for each in np.unique(strata) if len(points) <= _MOST_COMPARED else ():
        own = np.flatnonzero(strata[first] == each)
        if len(own) > 2:
            _, leaders, near = np.unique(_near_groups(points[own]), True, True)
            groups[own] = own[leaders][near]
    # In the order of their first rows, so that a set with no copies keeps its own numbers.
    _, leaders, numbers = np.unique(groups[exact.ravel()], True, True)
    return np.asarray(np.argsort(np.argsort(leaders))[numbers])


def folds_of_groups(groups: np.ndarray, strata: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each class's groups are dealt out evenly. With too few groups, the rows are."""
    leaders = np.unique(groups, return_index=True)[1]
    if len(leaders) < count:
        groups = leaders = np.arange(len(groups))
    folds = np.empty(len(leaders), np.intp)
    folds[stratified_order(strata[leaders], seed)] = np.arange(len(leaders)) % count
    return folds[groups]


def folds_by_content(
    images: Array, count: int, seed: int, strata: np.ndarray | None = None, gather: Gather = _alone
) -> np.ndarray:
    """Each image's fold, from 0 to `count` - 1, over all the ranks that `gather` reaches.

    With their class numbers as `strata`, the folds share out each class.
    """
    strata = np.concatenate(gather(np.zeros(len(images), np.intp) if strata is None else strata))
    if len(strata) <= _MOST_COMPARED:
        groups = copy_groups(np.concatenate(gather(sketches(images, seed))), strata)
        return folds_of_groups(groups, strata, count, seed)
    keys = np.concatenate(gather(keys_of(images, seed)))
    # Several folds have more borders than one arc has, so their circle is longer.
    period = _period(keys, strata, 2 * _OF_SMALL_IMAGES)
    folds = (count * _places(keys, period, seed)).astype(np.intp)
    if np.bincount(folds, minlength=count).min() >= len(keys) / count / 2:
        return folds
    return folds_of_groups(np.unique(keys, return_inverse=True)[1], strata, count, seed)
