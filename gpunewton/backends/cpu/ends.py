"""A network's two ends as kernels, so that they run in the same tiles as its nodes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...data.preprocessing import Preprocessing
from ...nn.losses import BuiltIn, Loss, Targets
from ...nn.nodes import Shape
from ...support.arrays import Array, row_major
from ..ends import Ends, Rows
from .library import Library
from .program import Deferred, Program, Shared
from .signatures import LOSS_KERNELS

_DERIVATIVE, _CURVATURE, _ROOT = range(3)


class CpuEnds(Ends):
    def __init__(self, dtype: np.dtype, library: Library, program: Callable[[], Program]) -> None:
        super().__init__(dtype)
        self._library, self._program = library, program

    def _add(self, kernel: str, like: Array, **operands: Array) -> Deferred:
        result = Deferred(like.shape, self.dtype)
        named = {**operands, "result": result}
        self._program().add("", self._library.kernel(kernel), result.shape[1], named)
        return result

    def _add_loss(
        self, loss: Loss, part: int, outputs: Array, others: Array, weights: Array
    ) -> Deferred:
        assert isinstance(loss, BuiltIn)
        operands = {"outputs": outputs, "others": others, "weights": weights}
        return self._add(LOSS_KERNELS[loss.name][part], outputs, **operands)

    def load(self, pixels: np.ndarray, rows: Rows, preprocessing: Preprocessing) -> Array:
        mean, gain = preprocessing.mean, preprocessing.gain
        if (
            pixels.dtype != np.uint8
            or mean is None
            or (gain is None) != (preprocessing.kind == "paper")
        ):
            return super().load(pixels, rows, preprocessing)
        chunk = np.ascontiguousarray(pixels[rows]).reshape(-1, len(mean))
        if gain is None:
            return self._add("stretch_bytes", chunk, pixels=chunk, mean=Shared(mean))
        scale = np.array(preprocessing.scale, self.dtype)
        shared = {"scale": Shared(scale), "mean": Shared(mean), "gain": Shared(gain)}
        return self._add("normalise_bytes", chunk, pixels=chunk, **shared)

    def augment(self, inputs: Array, shape: Shape, jitter: np.ndarray) -> Deferred:
        sizes = Shared(np.array(shape, np.int64))
        return self._add("augment", inputs, images=inputs, shape=sizes, jitter=jitter)

    def loss_derivative(self, loss: Loss, outputs: Array, targets: Targets) -> Deferred:
        rows = row_major(targets.as_rows(outputs.shape[1], self.dtype), self.dtype)
        return self._add_loss(loss, _DERIVATIVE, outputs, rows, targets.weights)

    def loss_curvature(
        self, loss: Loss, outputs: Array, targets: Targets, tangent: Array
    ) -> Deferred:
        return self._add_loss(loss, _CURVATURE, outputs, tangent, targets.weights)

    def loss_root(self, loss: Loss, outputs: Array, targets: Targets, noise: Array) -> Deferred:
        return self._add_loss(loss, _ROOT, outputs, noise, None)
