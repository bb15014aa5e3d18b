"""More features for an EfficientNet's output layer than the means of its last channels.

A mean over the photo thins out a small spot, which a maximum keeps. The last stage has learnt
ImageNet's classes, and the stage before it still tells textures apart.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..nn.layers import AvgPool, Concat, Dense, GlobalAvgPool, MaxPool, Residual, Scale
from ..nn.names import Names, Parameter, Use
from ..nn.network import Network

# With these gains no part swamps the others under one weight decay, and the best decay is well
# inside the range that cross-validation tries.
_OF_THE_EARLIER_STAGE = 2.0
_OF_MEANS = 1 / 16
_OF_MAXIMA = 1 / 48


def _last_stage(net: Network) -> int:
    """Its first block changes the size, and so is not residual as the others are."""
    neighbours = enumerate(pairwise(net.layers), 1)
    stage_ends = [
        place
        for place, (layer, following) in neighbours
        if isinstance(layer, Residual) and not isinstance(following, Residual)
    ]
    return stage_ends[-2]


def widened(net: Network, theta: np.ndarray) -> tuple[Network, np.ndarray]:
    """It ends in three layers: the last stage beside its own input, the means and the maxima of
    both, and an output layer of zeros. The first keeps the places apart, for the heat map."""
    arrays = net.layout.arrays(theta)

    def gain(name: str, value: float, channels: int) -> Scale:
        constant = Parameter(f"(gain).{name}", (channels,), trains=False, is_constant=True)
        arrays[constant.name] = np.full(channels, value)
        return Scale(names=Names(Use(constant)))

    first = _last_stage(net)
    *sides, earlier = net.nodes[net.nodes_before(first) - 1].out_shape
    height, width, last = net.nodes[-2].in_shapes[0]
    channels = last + earlier
    window = min(2, sides[0]), min(2, sides[1])
    halving = AvgPool(window, ceil_mode=True, count_include_pad=False)
    beside = [halving, gain("earlier", _OF_THE_EARLIER_STAGE, earlier)]
    means = [GlobalAvgPool(), gain("means", _OF_MEANS, channels)]
    maxima = [MaxPool((height, width)), gain("maxima", _OF_MAXIMA, channels)]

    head = Parameter("classifier.weight", (2, 2 * channels)), Parameter("classifier.bias", (2,))
    for use in net.nodes[-1].uses.values():
        del arrays[use.parameter.name]
    layers = [
        *net.layers[:first],
        Concat([net.layers[first:-2], beside]),
        Concat([means, maxima]),
        Dense(2, relu=False, names=Names(Use(head[0]), Use(head[1]))),
    ]
    kept = [each for each in net.given if each.name in arrays]
    wide = Network(net.input_shape, layers, [*kept, *head])
    return wide, wide.theta_of(arrays, theta.dtype)
