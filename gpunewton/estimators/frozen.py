"""Frozen layers run once: their outputs become the images of a shorter network."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ..backends.device import Device
from ..data.preprocessing import Preprocessing
from ..data.sources import Subset
from ..engine.inference import Inference
from ..nn.network import Network
from ..support import progress
from ..support.arrays import Array, on_device, to_host
from ..support.spill import large_array
from . import feature_cache
from .examples import Examples
from .preparation import Prepared

_WORTH_TELLING = 0.1  # of the images; a first run finds its own copies in the cache


def _room_for(shape: tuple[int, ...], device: Device, is_limited: bool) -> Array:
    fits = math.prod(shape) * device.dtype.itemsize <= device.memory_budget() / 3
    if device.xp is not np and fits and not is_limited:
        with suppress(MemoryError), device.active():
            return device.algebra.empty(*shape)
    return large_array(shape, device.dtype, 0 if is_limited else math.inf)


def features(
    data: Prepared, net: Network, theta: np.ndarray, layers: int, examples: Examples
) -> Examples:
    """With the outputs of the first `layers` layers as their images. They stay on a GPU that has
    room for them. Under a limit they are always in a file."""
    if not layers:
        return examples
    device = data.device
    memory_limit = data.options.memory_limit
    nodes = net.nodes_before(layers)
    shape = (len(examples.images), *net.nodes[nodes - 1].out_shape)
    front = Inference(net, device, memory_limit, nodes=nodes, ranks=data.ranks)

    def keep(span: slice, chunk: Array) -> None:
        if on_device(found):
            with device.active():
                device.algebra.assign(found[span], device.asarray(chunk))
        else:
            found[span] = to_host(chunk).reshape(-1, *shape[1:])

    with data.ranks.together(), progress.job("running the frozen layers", total=shape[0]):
        found = _room_for(shape, device, memory_limit is not None)
        if feature_cache.pays(net, nodes, shape[0], device):
            cached = feature_cache.CachedLayers(front, nodes, theta, examples.preprocessing)
            for span, outputs in cached.stretches(examples.images):
                keep(span, outputs)
            if cached.reused > shape[0] * _WORTH_TELLING:
                progress.say(f"the cache has the features of {cached.reused:,} images")
        else:
            feed = front.feed(examples.images, examples.preprocessing)
            front.visit_outputs(theta, feed.select(), keep)
    if on_device(found):  # as a source, they are not searched for NaN again
        found = Subset(found, np.arange(len(found)))
    return examples._replace(images=found, preprocessing=Preprocessing())
