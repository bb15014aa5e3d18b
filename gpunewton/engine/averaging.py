"""Averages a chunk's outputs over the views of its images, on the device and with no wait."""

from __future__ import annotations

import math

import numpy as np

from ..backends.device import Device
from ..data.views import views_of
from ..nn.nodes import Shape
from ..support.arrays import Array
from .passes import AllWeights, Passes

_COPIES_BY_KERNELS = 2  # of an image: itself and one view
_COPIES_BY_NUMPY = 7  # with the temporaries of `apply_jitter`


class Averaging:
    def __init__(self, passes: Passes, device: Device, count: int, shape: Shape) -> None:
        self._passes = passes
        self._device = device
        self._shape = shape
        self._ends = device.ends()
        self._plain, *self._others = views_of(count, shape)
        with device.active():
            self._jitters = device.asarray(np.array([view.jitter for view in self._others]))

    @property
    def bytes_an_image(self) -> int:
        """Beyond those of a plain pass."""
        copies = _COPIES_BY_NUMPY if self._device.name == "numpy" else _COPIES_BY_KERNELS
        values = copies * math.prod(self._shape) + 2 * self._passes.operations[-1].node.outputs
        return values * self._device.dtype.itemsize

    def _outputs(self, weights: AllWeights, images: Array, jitter: Array) -> Array:
        return self._passes.outputs(weights, self._ends.augment(images, self._shape, jitter))

    def mean(self, weights: AllWeights, images: Array, plain_outputs: Array) -> Array:
        """From the network's inputs, which are so read and converted only once for all views."""
        device = self._device
        algebra = device.algebra
        total = algebra.combine(self._plain.weight, plain_outputs)
        jitter = algebra.empty(len(images), self._jitters.shape[1])
        for number, view in enumerate(self._others):
            # It is filled on the device, as a graph can hold no upload.
            algebra.copy(device.xp.broadcast_to(self._jitters[number], jitter.shape), jitter)
            outputs = device.run(self._outputs, weights, images, jitter)
            algebra.combine(1.0, total, view.weight, outputs, total)
        return total
