"""Clusters that lie far closer together than to anything else, as copies do."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .neighbours import Links

_CHANCE = 0.003  # that a row with no copy is as close to its neighbour
_LOOSEST = 0.65  # a cluster's radius, as a share of the gap around it
_SAMPLE = 256  # rows
_RANKS = np.array([1, 2, 4, 8, 16, 32, 64])  # of neighbours


class Cluster(NamedTuple):
    pairs: np.ndarray  # (members - 1, 2): the neighbours that join them all
    gap: float  # to the nearest that is no member

    @property
    def size(self) -> int:
        return len(self.pairs) + 1

    def radius(self, rows: np.ndarray) -> float:
        """About the central member. A large cluster is judged by a sample."""
        return float(_sampled_distances(rows, np.unique(self.pairs)).max(axis=1).min())


def _sampled_distances(rows: np.ndarray, members: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    sample = rows[np.random.default_rng(0).permutation(members)[:_SAMPLE]]
    return cdist(sample, sample)


def clusters(links: Links, longest: Callable[[float], float]) -> list[Cluster]:
    """Of single linkage, with no link over `longest(gap)`. One may lie within another."""
    from scipy.cluster.hierarchy import DisjointSet

    joined = DisjointSet(np.unique(links.pairs).tolist())
    within: dict[int, list[int]] = {}  # the links of each cluster by its root, the longest last
    found = []
    for link in np.argsort(links.lengths, kind="stable").tolist():
        ends = links.pairs[link].tolist()
        if joined.connected(*ends):
            continue
        gap = float(links.lengths[link])
        smaller, larger = sorted((within.pop(joined[end], []) for end in ends), key=len)
        for side in smaller, larger:
            if side and links.lengths[side[-1]] <= longest(gap):
                found.append(Cluster(links.pairs[side], gap))
        joined.merge(*ends)
        larger += [*smaller, link]
        within[joined[ends[0]]] = larger
    return found


def unlikely_clusters(rows: np.ndarray, links: Links) -> list[Cluster]:
    """Those that chance would seldom make, among rows of which no more is known.

    In d dimensions, a row is within a share r of its next neighbour's distance with a chance of
    r^d, and twice as many rows lie within 2^(1/d) times a distance. Copies upset the latter at one
    rank of a row's neighbours, which the median passes over.
    """
    distances = np.sort(_sampled_distances(rows, np.arange(len(rows))), axis=1)
    ranked = np.maximum(distances[:, _RANKS[len(distances) > _RANKS]], np.finfo(np.float32).tiny)
    doublings = np.diff(np.log2(ranked), axis=1)
    inverse_dimension = np.median(doublings) if doublings.size else 1.0
    share = min(_LOOSEST, _CHANCE**inverse_dimension)
    # Or else one outlier would make a cluster of all the rest.
    widest_gap = np.quantile(distances, 0.9)

    def longest(gap: float) -> float:
        return share * min(gap, widest_gap)

    return [each for each in clusters(links, longest) if each.radius(rows) <= longest(each.gap)]
