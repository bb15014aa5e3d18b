"""The network and weights that a run starts from: fresh, pretrained, or those of the last fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.images import check_images
from ..data.preprocessing import Preprocessing
from ..io.model import Model
from ..io.resizing import cropped_to
from ..nn.layers import Dense
from ..nn.network import Network, image_shape
from ..nn.nodes import Shape
from ..support.arrays import Array, as_real_array, extremes
from .options import Options
from .pretrained import Pretrained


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
    return Network(shape, layers)


def images_for(name: str, X: Any, shape: Shape | None, crops: bool, dtype: Any) -> Array:
    """With `crops`, photos of another size are brought to the shape."""
    X = as_real_array(name, X)
    if crops and shape and X.ndim > 2 and X.shape[1:] != shape:
        return cropped_to(check_images(name, X, None, dtype), shape)
    return check_images(name, X, shape, dtype)


@dataclass(frozen=True)
class Start:
    options: Options
    earlier: Model | None  # for a warm start
    pretrained: Pretrained | None

    @property
    def crops(self) -> bool:
        return (
            self.earlier.reading.resize == "crop" if self.earlier else self.pretrained is not None
        )

    def expected_shape(self, X: Array) -> Shape | None:
        network = self.options.network
        if self.earlier:
            return self.earlier.network.input_shape
        if self.options.input_shape is not None:
            return image_shape("input_shape", self.options.input_shape)
        if self.pretrained:
            return self.pretrained.network.input_shape
        if isinstance(network, Network):
            return network.input_shape
        only_dense = isinstance(network, list | tuple) and all(
            isinstance(x, Dense) for x in network
        )
        return (1, 1, X.shape[1]) if only_dense and X.ndim == 2 else None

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
        theta, kept = np.zeros(net.size, dtype), net.affines[-1].offset
        theta[:kept] = self.pretrained.theta[:kept]
        return theta

    def preprocessing(self, images: Array, gather: Any, add_up: Any) -> Preprocessing:
        if self.earlier:
            return self.earlier.preprocessing
        if not self.pretrained:
            return Preprocessing.fit(self.options.preprocess, images, gather, add_up)
        is_real = images.dtype.kind == "f" and len(images) > 0
        largest = max(gather(extremes(images)[1] if is_real else 255 * bool(len(images))))
        return self.pretrained.preprocessing_for(images.shape[1:], from_0_to_1=largest <= 1)
