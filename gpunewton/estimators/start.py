"""The network and weights that a run starts from: fresh, pretrained, or those of the last fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.preprocessing import Preprocessing
from ..data.reading import Reading
from ..io.model import Model
from ..nn.layers import Activation, Dense, LayerNorm, Scale
from ..nn.network import Network, image_shape, without_names
from ..nn.nodes import Shape
from .intake import Intake
from .options import Options
from .pretrained import Pretrained

_ON_ROWS = Dense | Activation | LayerNorm | Scale


def _with_head(layers: Any, shape: Shape, outputs: int) -> Network:
    if not isinstance(layers, list | tuple):
        raise ValueError(f"network must be a preset's name or a list of layers, not {layers!r}")
    if not layers or not isinstance(layers[-1], Dense):
        layers = [*layers, Dense(outputs)]
    elif layers[-1].units != outputs:
        raise ValueError(
            f"the network ends in {layers[-1].units} units, but y has {outputs} classes or "
            "targets; "
            f"end it with Dense({outputs})"
        )
    return Network(shape, without_names(layers))


@dataclass(frozen=True)
class Start:
    options: Options
    earlier: Model | None  # for a warm start
    pretrained: Pretrained | None

    def intake(
        self, shape: Shape | None, read_with: Reading, resumed: Model | None, dtype: np.dtype
    ) -> Intake:
        """For the training images. Those that were resized already set the way for later ones."""
        if resumed:
            reading = read_with.with_photos_as_in(resumed.reading)
            return Intake(shape, reading, resumed.preprocessing, dtype)
        if self.earlier:
            reading = read_with.with_photos_as_in(self.earlier.reading)
            reading = reading.with_geometry(read_with.geometry or reading.geometry)
            reading = reading.knowing(read_with.known_ranges)
            return Intake(shape, reading, self.earlier.preprocessing, dtype)
        if self.pretrained:
            reading = replace(read_with, resize=read_with.resize or "stretch")
            return Intake(shape, reading, self.pretrained.preprocessing, dtype, measures_range=True)
        return Intake(shape, read_with, None, dtype)

    def expected_shape(self, X: Any) -> Shape | None:
        network = self.options.network
        if self.earlier:
            return self.earlier.network.input_shape
        if self.options.input_shape is not None:
            return image_shape("input_shape", self.options.input_shape)
        if self.pretrained:
            return self.pretrained.network.input_shape
        if isinstance(network, Network):
            return network.input_shape
        is_list = isinstance(network, list | tuple)
        takes_rows = is_list and all(isinstance(layer, _ON_ROWS) for layer in network)
        if takes_rows and X.ndim == 2:
            return 1, 1, X.shape[1]
        return None

    def network(self, shape: Shape, outputs: int) -> Network:
        network = self.options.network
        if self.earlier:
            return self.earlier.network
        if self.pretrained:
            return self.pretrained.under_new_head(shape, outputs)
        if isinstance(network, str):
            return Network.preset(network, shape, outputs)
        return _with_head(
            network.layers if isinstance(network, Network) else network, shape, outputs
        )

    def theta(self, net: Network, seed: int, dtype: np.dtype) -> np.ndarray:
        if self.earlier:
            return self.earlier.theta.astype(dtype)
        if not self.pretrained:
            return net.draw_weights(seed, dtype)
        return self.pretrained.theta_under_new_head(net, dtype)

    def preprocessing(self, shape: Shape) -> Preprocessing | None:
        """None if it is to be measured on the training images."""
        if self.earlier:
            return self.earlier.preprocessing
        return self.pretrained.preprocessing_for(shape) if self.pretrained else None
