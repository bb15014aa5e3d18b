"""Averages a chunk's outputs over the views of its images, on the device and with no wait."""

from __future__ import annotations

import math

import numpy as np

from ..backends.device import Device
from ..data.preprocessing import Preprocessing
from ..data.views import views_of
from ..nn.nodes import Shape
from ..support.arrays import Array
from .feed import Selection
from .passes import AllWeights, Passes

_COPIES_BY_KERNELS = 4  # of an image: itself, and one view before and after its preprocessing
_COPIES_BY_NUMPY = 7  # with the temporaries of `apply_jitter`
_STRETCHED = Preprocessing("paper")  # with no mean image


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

    def _outputs(
        self, weights: AllWeights, images: Array, jitter: Array, then: Preprocessing | None
    ) -> Array:
        run = self._device.run
        outputs = self._passes.outputs
        ends = self._ends
        if then is None:
            return run(lambda: outputs(weights, ends.augment(images, self._shape, jitter)))
        view = run(ends.augment, images, self._shape, jitter)
        return run(lambda: outputs(weights, ends.load(view, slice(None), then)))

    def mean(
        self, weights: AllWeights, selection: Selection, span: slice, plain_outputs: Array
    ) -> Array:
        """The pixels are read and converted once for all the other views. Only the paper's
        preprocessing must then follow each view, as its mean image stays where it is."""
        device = self._device
        algebra = device.algebra
        own = selection.feed.preprocessing
        first, then = (_STRETCHED, own) if own.kind == "paper" else (own, None)
        rows = span if selection.rows is None else selection.rows[span]
        images = device.run(self._ends.load, selection.pixels, rows, first)
        total = algebra.combine(self._plain.weight, plain_outputs)
        jitter = algebra.empty(len(images), self._jitters.shape[1])
        for number, view in enumerate(self._others):
            # It is filled on the device, as a graph can hold no upload.
            algebra.copy(device.xp.broadcast_to(self._jitters[number], jitter.shape), jitter)
            outputs = self._outputs(weights, images, jitter, then)
            algebra.combine(1.0, total, view.weight, outputs, total)
        return total
