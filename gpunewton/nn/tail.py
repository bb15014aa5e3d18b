"""The last layers of a network, as a network of their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .layers import BatchNorm, Layer, Scale
from .lowering import WeightedLayer
from .network import Network, rewritten


class Tail:
    """Its `network` takes the outputs of the first `layers` layers as its images."""

    def __init__(self, whole: Network, layers: int) -> None:
        self._whole = whole
        self.network = self._shortened(whole, layers) if layers else whole
        own = self.network.weighted
        pairs = zip(own, whole.weighted[-len(own) :], strict=True)
        self._whole_names = {
            use.parameter.name: same.uses[role].parameter.name
            for node, same in pairs
            for role, use in node.uses.items()
        }

    @staticmethod
    def _shortened(whole: Network, layers: int) -> Network:
        nodes = whole.nodes_before(layers)
        first_trained = whole.layout.first_trained(nodes)
        named = (use for node in whole.nodes[nodes:] if node.names for use in node.uses.values())
        places = map(whole.layout.place_of, named)
        fixed = [
            replace(place.parameter, trains=False)
            for place in places
            if place.offset < first_trained
        ]
        frozen = whole.parameters_used_before(layers)

        def kept(layer: WeightedLayer) -> Layer:
            """A norm that the frozen layers call too keeps its statistics."""
            if isinstance(layer, BatchNorm) and (names := layer.names) and names.mean:
                fixed = Scale(names=replace(names, epsilon=layer.epsilon))
                return fixed if names.mean.parameter.name in frozen else layer
            return layer

        own = rewritten(whole.layers[layers:], kept)
        return Network(whole.nodes[nodes - 1].out_shape, own, fixed)

    def theta_of(self, whole_theta: np.ndarray) -> np.ndarray:
        if self.network is self._whole:
            return whole_theta
        arrays = self._whole.layout.arrays(whole_theta)
        theta = np.empty(self.network.size, whole_theta.dtype)
        own = {name: arrays[same] for name, same in self._whole_names.items()}
        self.network.layout.write(theta, own)
        return theta

    def in_whole(self, theta: np.ndarray, whole_theta: np.ndarray) -> np.ndarray:
        """The reverse: the whole network's θ, with the frozen layers as `whole_theta` has them."""
        if self.network is self._whole:
            return theta
        arrays = self.network.layout.arrays(theta)
        joined = whole_theta.copy()
        self._whole.layout.write(joined, {self._whole_names[name]: arrays[name] for name in arrays})
        return joined
