"""Draws a spectrum's density on an even grid, from weights on points.

One width cannot serve a network's spectrum. A wide kernel on the bulk at zero hides the small
negative eigenvalues, and a narrow one makes a comb of the rest. So each node is as wide as the gap
to its neighbours, in which its weight lies, unless it is known to be an eigenvalue.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .quadrature import Quadrature

_GAP_SHARE = 0.5  # at which evenly spaced kernels add up to a flat line, within 2%
_OUTLIER_WIDTH = 1 / 1000  # of the spectrum's extent
_WIDEST = 1 / 50
_REACH = 7  # widths, beyond which a kernel is below a ten-billionth of its peak
_MARGIN = 5  # widths
_LEAST_EXTENT = 1e-3  # of the largest magnitude
_FAINTEST = 1e-4  # of an outlier's peak
VALUES_A_NODE = 8
VALUES_A_POINT = 32


class Density(NamedTuple):
    points: np.ndarray
    density: np.ndarray


def _merged(rule: Quadrature, cell: float) -> Quadrature:
    """One node for each cell, at its centre of mass."""
    cells = ((rule.nodes - rule.nodes.min()) / cell).astype(np.intp)
    weights = np.bincount(cells, rule.weights)
    taken = weights > 0

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, rule.weights * values)[taken] / weights[taken]

    return Quadrature(means(rule.nodes), weights[taken], means(rule.residuals))


def _widths(rule: Quadrature, extent: float) -> np.ndarray:
    gaps = np.gradient(rule.nodes) if len(rule.nodes) > 1 else np.array([math.inf])
    known = np.clip(rule.residuals, _OUTLIER_WIDTH * extent, _WIDEST * extent)
    return np.minimum(_GAP_SHARE * gaps, known)


def smoothed(
    rules: Sequence[Quadrature], dimensions: int, count: int, width: float | None
) -> Density:
    """The mean of the rules, on `count` points. A `width` is that of every node's Gaussian."""
    least = min(rule.nodes.min() for rule in rules)
    most = max(rule.nodes.max() for rule in rules)
    extent = max(most - least, _LEAST_EXTENT * max(most, -least)) or 1.0
    rules = [_merged(rule, extent / count) for rule in rules]
    nodes, weights, _ = map(np.concatenate, zip(*rules, strict=True))
    if width is None:
        widths = np.concatenate([_widths(rule, extent) for rule in rules])
    else:
        widths = np.full(len(nodes), width)
    margins = _MARGIN * np.maximum(widths, extent / count)
    points = np.linspace((nodes - margins).min(), (nodes + margins).max(), count)
    spacing = (points[-1] - points[0]) / (count - 1)
    density = np.zeros(count)
    for node, weight, own in zip(nodes, weights, np.maximum(widths, spacing), strict=True):
        near = slice(*np.searchsorted(points, [node - _REACH * own, node + _REACH * own]))
        density[near] += weight / own * np.exp(-0.5 * ((points[near] - node) / own) ** 2)
    # The tails would stretch a logarithmic axis over dozens of decades, where zeros are left out.
    outlier = len(rules) / dimensions / max(width or _OUTLIER_WIDTH * extent, spacing)
    density[density < _FAINTEST * min(outlier, density.max())] = 0
    return Density(points, density / (spacing * (density.sum() - (density[0] + density[-1]) / 2)))
