"""Which rows lie near which, in a time that grows little faster than their number.

Random planes halve the rows until a few hundred are left together, and all of those are compared.
A plane may part two neighbours, so this is done several times over.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..support.arrays import to_host
from .head import Workplace

_MOST_COMPARED = 256  # rows, each with each
_TREES = 5


class Links(NamedTuple):
    pairs: np.ndarray  # (links, 2)
    lengths: np.ndarray


def groups_of(pairs: np.ndarray, count: int) -> np.ndarray:
    """A number for each row, which linked rows share. `pairs` is (pairs, 2)."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return connected_components(graph, directed=False)[1]


def _leaves(
    place: Workplace, rows: np.ndarray, members: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    if len(members) <= _MOST_COMPARED:
        yield members
        return
    # Along the line between two rows the others are spread widely, so few close pairs are parted.
    start, end = rows[rng.choice(members, 2, replace=False)]
    direction = place.device.asarray(end - start)
    parts = (members[span] for span in place.chunks(len(members), 2 * rows.shape[1]))
    heights = [to_host(place.device.asarray(rows[part]) @ direction) for part in parts]
    for half in np.array_split(members[np.argsort(np.concatenate(heights), kind="stable")], 2):
        yield from _leaves(place, rows, half, rng)


def _spanning_pairs(place: Workplace, rows: np.ndarray) -> np.ndarray:
    """Those of the minimum spanning tree, by Borůvka's method. Distances stay on the device."""
    xp = place.device.xp
    centred = place.device.asarray(rows - rows.mean(axis=0, dtype=np.float64))
    lengths2 = (centred * centred).sum(axis=1)
    squares = lengths2 + lengths2[:, None] - 2 * (centred @ centred.T)
    groups = np.arange(len(rows))
    pairs = np.empty((0, 2), np.intp)
    while groups.any():
        placed = xp.asarray(groups)
        squares = xp.where(placed == placed[:, None], np.inf, squares)
        nearest = to_host(squares.argmin(axis=1))
        by_distance = np.argsort(to_host(squares.min(axis=1)), kind="stable")
        closest = by_distance[np.unique(groups[by_distance], return_index=True)[1]]
        pairs = np.concatenate([pairs, np.column_stack([closest, nearest[closest]])])
        groups = groups_of(pairs, len(rows))
    return pairs


def short_links(place: Workplace, rows: np.ndarray) -> Links:
    """They join all the rows, and hold nearly all of their minimum spanning tree."""
    count, width = rows.shape
    compared = min(count, _MOST_COMPARED)
    place.require_values("the search for duplicates", 2 * compared * (compared + width))
    rng = np.random.default_rng(0)
    found = []
    with place.active():
        for _ in range(_TREES if count > _MOST_COMPARED else 1):
            leaves = list(_leaves(place, rows, np.arange(count), rng))
            found += [leaf[_spanning_pairs(place, rows[leaf])] for leaf in leaves]
    # Every tree may part two distant clusters at the same place.
    found += [np.array([[left[-1], right[0]]]) for left, right in pairwise(leaves)]
    pairs = np.unique(np.sort(np.concatenate(found), axis=1), axis=0)
    lengths = np.empty(len(pairs))
    for span in place.chunks(len(pairs), 2 * width):
        lengths[span] = np.linalg.norm(rows[pairs[span, 0]] - rows[pairs[span, 1]], axis=1)
    return Links(pairs, lengths)
