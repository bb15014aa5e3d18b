"""Frozen layers run once: their outputs become the images of a shorter network."""

from __future__ import annotations

import math

import numpy as np

from ..backends.device import Device
from ..data.preprocessing import Preprocessing
from ..engine.inference import Inference
from ..nn.network import Network
from ..support import progress
from ..support.arrays import Array
from ..support.spill import large_array


def tail_of(net: Network, frozen_layers: int) -> Network:
    return Network(
        net.nodes[net.nodes_before(frozen_layers) - 1].out_shape, net.layers[frozen_layers:]
    )


def features(
    net: Network,
    theta: np.ndarray,
    layers: int,
    images: Array,
    preprocessing: Preprocessing,
    device: Device,
    memory_limit: int | str | None,
) -> np.ndarray:
    """The outputs of the first `layers` layers. Under a limit they are always in a file."""
    nodes = net.nodes_before(layers)
    shape = (len(images), *net.nodes[nodes - 1].out_shape)
    found = large_array(shape, device.dtype, math.inf if memory_limit is None else 0)
    with progress.job("running the frozen layers"):
        front = Inference(net, device, memory_limit, nodes=nodes)
        front.outputs_of(theta, front.feed(images, preprocessing), out=found)
    return found
