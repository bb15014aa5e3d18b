"""The weights that a network starts from."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..support.arrays import spans
from .layers.batch_norm import FixedNorm
from .layers.conv import Convolution
from .layers.prelu import LearnedLeak
from .layers.whiten import Whitening
from .layout import Layout
from .nodes import IMAGES, Node

_DRAWN_AT_ONCE = 2**16
_NORMALISED_OUTPUTS = 0.3  # of He's spread; behind a norm, the features cannot shrink to fit
_BESIDE_IDENTITY = 6**-0.5  # of He's spread


def _last_with_weights(nodes: Sequence[Node], node: Node) -> Node:
    """On the way back from a node, within its layer. Slopes do not set the size of the outputs."""
    while not node.parameter_count or isinstance(node, LearnedLeak):
        if (source := node.reads[0]) == IMAGES or nodes[source].layer != node.layer:
            break
        node = nodes[source]
    return node


def _start_as_identity(node: Convolution, weights: np.ndarray) -> None:
    """In each group, a filter for each channel. The others shrink as PyTorch's start does, or they
    would outweigh these."""
    _, height, width, channels = node.weight_shape
    filters = weights.reshape(node.groups, -1, height, width, channels)
    filters *= _BESIDE_IDENTITY
    passing = np.arange(min(channels, filters.shape[1]))
    filters[:, passing] = 0
    filters[:, passing, (height - 1) // 2, (width - 1) // 2, passing] = 1


def draw(
    nodes: Sequence[Node], layout: Layout, rng: np.random.Generator, theta: np.ndarray
) -> None:
    """Into a θ of zeros. With no normalisation, each Residual would double the variance. So its
    body starts small: all of them together add about as much as one would."""
    sums = [node for node in nodes if node.is_sum]
    body_ends = {_last_with_weights(nodes, node) for node in sums}
    is_normalised = any(isinstance(node, FixedNorm) for node in nodes)
    for node in nodes:
        if variance := node.uses.get("variance"):
            layout.place_of(variance).part_of(theta)[:] = 1
        if "weight" not in node.uses:
            continue
        weights = layout.place_of(node.uses["weight"]).part_of(theta)
        if isinstance(node, Whitening):
            weights[:] = node.unmeasured().weight.ravel()
            continue
        if isinstance(node, LearnedLeak):
            weights[:] = node.start
            continue
        shrinking = 2 * len(sums) if node in body_ends else 1
        if len(node.weight_shape) == 1:
            weights[:] = shrinking**-0.5
            continue
        spread = math.sqrt(2 / node.depth / shrinking)
        if node is nodes[-1] and is_normalised:
            spread *= _NORMALISED_OUTPUTS
        for span in spans(len(weights), _DRAWN_AT_ONCE):
            weights[span] = rng.standard_normal(span.stop - span.start) * spread
        if isinstance(node, Convolution) and node.identity:
            _start_as_identity(node, weights)
