"""Images whose features are far closer to each other's than to those of any other neighbour."""

from __future__ import annotations

import numpy as np

from ..support import progress
from ..support.arrays import to_host
from .head import Workplace

_NEIGHBOURS = 8  # the last of these shows how far apart different images lie around there
_CLOSE = 0.45  # of that distance
_SAME = 0.02  # of the features' spread, however many copies there are


def _neighbours(place: Workplace, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each image's nearest others and their distances, in units of the features' spread."""
    count = len(features)
    kept = min(_NEIGHBOURS, count - 1)
    nearest = np.empty((count, kept), np.intp)
    distances = np.empty((count, kept))
    place.require_values(f"the features of {count:,} images", features.size)
    centred = features - features.mean(axis=0, dtype=np.float64)
    lengths2 = np.einsum("ij,ij->i", centred, centred)
    with place.active():
        rows = place.device.asarray(centred)
        for span in place.chunks(count, 3 * count):
            squares = to_host(rows[span] @ rows.T) * -2 + lengths2 + lengths2[span, None]
            np.fill_diagonal(squares[:, span], np.inf)
            nearest[span] = np.argpartition(squares, kept - 1, axis=1)[:, :kept]
            distances[span] = np.take_along_axis(squares, nearest[span], axis=1)
    return nearest, np.sqrt(np.maximum(distances, 0) / (lengths2.mean() or 1.0))


def duplicate_of(place: Workplace, features: np.ndarray) -> np.ndarray:
    """For each image the first of its group of near-duplicates, or -1 for a first or only one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(features)
    if count < 2:
        return np.full(count, -1)
    with progress.job("looking for duplicates", total=count):
        nearest, distances = _neighbours(place, features)
    usual = distances.max(axis=1)
    bounds = np.maximum(_CLOSE * np.minimum(usual[:, None], usual[nearest]), _SAME)
    images, ranks = np.nonzero(distances < bounds)
    links = coo_array((np.ones(len(images)), (images, nearest[images, ranks])), (count, count))
    groups = connected_components(links, directed=False)[1]
    first = np.unique(groups, return_index=True)[1][groups]
    return np.where(first < np.arange(count), first, -1)
