"""Where a network looked: how far its answer falls when one place of a late layer is blanked.

Before global pooling and an output layer, that is the class activation map (Zhou et al. 2016).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..data.preprocessing import Preprocessing
from ..engine.inference import Inference
from ..estimators.base import Estimator
from ..nn.layers.conv import Convolution
from ..nn.layers.pools import Pooling
from ..nn.network import Network
from ..nn.nodes import IMAGES
from ..nn.tail import Tail
from ..nn.windows import Windows
from ..support.arrays import Array, spans

_LEAST_SIDE = 5  # of a map that is worth showing
_MOST_SIDE = 16


class HeatMap(NamedTuple):
    falls: np.ndarray  # (rows, columns) of cells
    rows: np.ndarray  # where each row of cells looks, from 0 at the image's top to 1 at its bottom
    columns: np.ndarray

    def over(self, height: int, width: int) -> np.ndarray:
        """At each pixel of a picture of the image."""
        return _spreading(self.rows, height) @ self.falls @ _spreading(self.columns, width).T


def _spreading(centres: np.ndarray, pixels: int) -> np.ndarray:
    """(pixels, cells): linear between the cells' centres, and fading out beyond the outer ones."""
    if len(centres) == 1:
        return np.ones((pixels, 1))
    step = np.diff(centres).max()
    knots = np.r_[centres[0] - step, centres, centres[-1] + step]
    places = (np.arange(pixels) + 0.5) / pixels
    return np.column_stack([np.interp(places, knots, unit) for unit in np.eye(len(knots))[1:-1]])


def _through(windows: Windows, axis: int, centres: np.ndarray) -> np.ndarray:
    """The mean over each window. Padding shows nothing, and counts only if it fills one."""
    starts = np.arange(windows.counts[axis]) * windows.stride[axis] - windows.before[axis]
    taps = starts[:, None] + np.arange(windows.size[axis]) * windows.dilation[axis]
    nearest = np.clip(taps, 0, len(centres) - 1)
    inside = nearest == taps
    return centres[nearest].mean(axis=1, where=inside | ~inside.any(axis=1, keepdims=True))


def _centres(net: Network, nodes: int, axis: int) -> np.ndarray:
    """Of the receptive fields after so many nodes, as shares of the image's side."""
    side = net.input_shape[axis]
    found = {IMAGES: (np.arange(side) + 0.5) / side}
    for node in net.nodes[:nodes]:
        sources = [found[source] for source in node.reads]
        cells = node.out_shape[axis]
        if isinstance(node, Convolution | Pooling):
            found[node.index] = _through(node.windows, axis, sources[0])
        elif alike := [each for each in sources if len(each) == cells]:  # which a gate is not
            found[node.index] = np.mean(alike, axis=0)
        else:
            found[node.index] = (np.arange(cells) + 0.5) / cells
    return found[nodes - 1]


def _layers_before_map(net: Network) -> int | None:
    """Up to the last layer whose output is large enough, or else up to the largest."""
    shapes = {node.layer + 1: node.out_shape[:2] for node in net.nodes}
    spatial = {layers: min(shape) for layers, shape in shapes.items() if max(shape) > 1}
    if not spatial:
        return None
    side = min(_LEAST_SIDE, max(spatial.values()))
    return max(layers for layers, own in spatial.items() if own >= side)


def heat_maps(model: Estimator, X: Array, directions: np.ndarray) -> list[HeatMap] | None:
    """For each image, how much each place adds to its outputs along its row of `directions`.

    None for a network with no layer that keeps the places apart.
    """
    net = model.network_
    if (layers := _layers_before_map(net)) is None:
        return None
    nodes = net.nodes_before(layers)
    serving = model._serving(X, nodes=nodes)
    rest = Tail(net, layers)
    tail = rest.network
    theta = rest.theta_of(model.model_.theta)
    inference = Inference(tail, serving.inference.device, model.memory_limit)
    rows, columns = (spans(side, math.ceil(side / _MOST_SIDE)) for side in tail.input_shape[:2])
    ys, xs = (_centres(net, nodes, axis) for axis in (0, 1))
    row_centres = np.array([ys[row].mean() for row in rows])
    column_centres = np.array([xs[column].mean() for column in columns])

    def outputs(images: np.ndarray) -> np.ndarray:
        inference.memory.resident["images"] = 0
        feed = inference.feed(images, Preprocessing())
        return inference.answers(theta, feed.select(), np.asarray)

    def heat_map(whole: np.ndarray, direction: np.ndarray) -> HeatMap:
        falls = []
        for row in rows:
            blanked = np.repeat(whole[None], 1 + len(columns), axis=0)
            for image, column in zip(blanked[1:], columns, strict=True):
                image[row, column] = 0
            scores = outputs(blanked) @ direction
            falls.append(scores[0] - scores[1:])
        return HeatMap(np.array(falls), row_centres, column_centres)

    activations = serving.answers(np.asarray).reshape(-1, *tail.input_shape)
    return list(map(heat_map, activations, directions))
