"""A network's two ends on the GPU."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...data.preprocessing import Preprocessing
from ...nn.losses import LOSSES, BuiltIn, Loss, Targets
from ...nn.nodes import Shape
from ...support.arrays import Array, on_device
from ..ends import Ends, Rows
from .gpu import supported
from .kernels import WARP, Argument, Grid, loading_module, shared_module, tally_grid
from .launching import LaunchingDevice

_VALUES_A_BLOCK = 2**13
_MOST_BLOCKS_AN_IMAGE = 16  # each of which may have to find the image's range


def _by_image(inputs: Array) -> Grid:
    images, values = inputs.shape
    return Grid((images, min(math.ceil(values / _VALUES_A_BLOCK), _MOST_BLOCKS_AN_IMAGE)))


class CudaEnds(Ends):
    def __init__(self, device: LaunchingDevice) -> None:
        super().__init__(device.dtype)
        self._device, self._gpu, self._empty = device, device.gpu, device.algebra.empty
        self._shared = shared_module(device.dtype)

    def _pixels(self, placed: Array, rows: Rows) -> tuple[Array, Array]:
        """Row-major pixels on the device, and which of their images to take, or None for all."""
        dtype, asarray = supported(placed.dtype), self._device.asarray
        if not on_device(placed) or isinstance(rows, slice):
            return asarray(placed[rows], dtype), None
        numbers = asarray(rows, np.int64)
        if placed.flags.c_contiguous and placed.dtype == dtype:
            return placed, numbers
        self._gpu.unrepeatable += 1
        return asarray(self._gpu.with_room(lambda: placed[numbers]), dtype), None

    def load(self, pixels: Array, rows: Rows, preprocessing: Preprocessing) -> Array:
        pixels, numbers = self._pixels(pixels, rows)
        images, values = len(pixels if numbers is None else numbers), math.prod(pixels.shape[1:])
        if preprocessing.kind == "none" and pixels.dtype == self.dtype and numbers is None:
            return pixels.reshape(images, values)
        inputs, wide = self._empty(images, values), np.promote_types(pixels.dtype, self.dtype)
        arrays = pixels, numbers, preprocessing.mean, preprocessing.gain, inputs
        options = values, int(preprocessing.kind == "paper"), wide.type(preprocessing.scale)
        module = loading_module(self.dtype, pixels.dtype)
        launch = partial(self._device.launch, traffic=inputs.nbytes + inputs.size * pixels.itemsize)
        launch(None, module, "load_images", 3 * inputs.size, _by_image(inputs), *arrays, *options)
        return inputs

    def _launch(self, kernel: str, grid: Grid, rows: Array, *arguments: Argument) -> None:
        self._device.launch(None, self._shared, kernel, 4 * rows.size, grid, rows, *arguments)

    def augment(self, inputs: Array, shape: Shape, jitter: Array) -> Array:
        result = self._empty(*inputs.shape)
        self._launch("augment", _by_image(inputs), inputs, jitter, result, *shape)
        return result

    def _launch_loss(
        self, kernel: str, loss: Loss, arrays: tuple[Array, ...], *last: Argument
    ) -> None:
        assert isinstance(loss, BuiltIn)
        images, classes = arrays[0].shape
        sizes = np.int64(images), classes, list(LOSSES).index(loss.name)
        self._launch(kernel, tally_grid(images * WARP), *arrays, *sizes, *last)

    def _terms(
        self,
        loss: Loss,
        outputs: Array,
        targets: Targets,
        results: tuple[Array, Array],
        scale: float,
    ) -> None:
        """`results` are the derivative and a tally of the loss. Either may be None."""
        given = (targets.values, None) if targets.values.ndim == 1 else (None, targets.values)
        arrays = outputs, *given, targets.weights, *results
        self._launch_loss("loss_terms", loss, arrays, *map(np.float64, (targets.smoothing, scale)))

    def add_loss(
        self, tally: Array, loss: Loss, outputs: Array, targets: Targets, scale: float
    ) -> None:
        self._terms(loss, outputs, targets, (None, tally), scale)

    def loss_derivative(self, loss: Loss, outputs: Array, targets: Targets) -> Array:
        result = self._empty(*outputs.shape)
        self._terms(loss, outputs, targets, (result, None), 0.0)
        return result

    def _curved(self, loss: Loss, arrays: tuple[Array, ...], is_root: bool) -> Array:
        result = self._empty(*arrays[0].shape)
        self._launch_loss("loss_curvature", loss, (*arrays, result), int(is_root))
        return result

    def loss_curvature(self, loss: Loss, outputs: Array, targets: Targets, tangent: Array) -> Array:
        return self._curved(loss, (outputs, tangent, targets.weights), is_root=False)

    def loss_root(self, loss: Loss, outputs: Array, targets: Targets, noise: Array) -> Array:
        return self._curved(loss, (outputs, noise, None), is_root=True)
