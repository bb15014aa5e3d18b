"""Where a network looked: how far its answer falls when one place of a late layer is blanked.

Before global pooling and an output layer, that is the class activation map (Zhou et al. 2016).
"""

from __future__ import annotations

import math

import numpy as np

from ..data.preprocessing import Preprocessing
from ..engine.inference import Inference
from ..estimators.base import Estimator
from ..nn.network import Network
from ..nn.tail import Tail
from ..support.arrays import Array, spans

_LEAST_SIDE = 5  # of a map that is worth showing
_MOST_SIDE = 16


def _layers_before_map(net: Network) -> int | None:
    """Up to the last layer whose output is large enough, or else up to the largest."""
    shapes = {node.layer + 1: node.out_shape[:2] for node in net.nodes}
    spatial = {layers: min(shape) for layers, shape in shapes.items() if max(shape) > 1}
    if not spatial:
        return None
    side = min(_LEAST_SIDE, max(spatial.values()))
    return max(layers for layers, own in spatial.items() if own >= side)


def heat_maps(model: Estimator, X: Array, directions: np.ndarray) -> list[np.ndarray] | None:
    """For each image, how much each place adds to its outputs along its row of `directions`.

    None for a network with no layer that keeps the places apart.
    """
    net = model.network_
    if (layers := _layers_before_map(net)) is None:
        return None
    serving = model._serving(X, nodes=net.nodes_before(layers))
    rest = Tail(net, layers)
    tail = rest.network
    theta = rest.theta_of(model.model_.theta)
    inference = Inference(tail, serving.inference.device, model.memory_limit)
    rows, columns = (spans(side, math.ceil(side / _MOST_SIDE)) for side in tail.input_shape[:2])

    def outputs(images: np.ndarray) -> np.ndarray:
        inference.memory.resident["images"] = 0
        feed = inference.feed(images, Preprocessing())
        return inference.answers(theta, feed.select(), np.asarray)

    def heat_map(whole: np.ndarray, direction: np.ndarray) -> np.ndarray:
        falls = []
        for row in rows:
            blanked = np.repeat(whole[None], 1 + len(columns), axis=0)
            for image, column in zip(blanked[1:], columns, strict=True):
                image[row, column] = 0
            scores = outputs(blanked) @ direction
            falls.append(scores[0] - scores[1:])
        return np.array(falls)

    activations = serving.answers(np.asarray).reshape(-1, *tail.input_shape)
    return list(map(heat_map, activations, directions))
