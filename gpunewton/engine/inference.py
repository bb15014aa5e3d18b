"""Runs a network over a set of images, in chunks that fit the memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..backends.device import Backend, Rows
from ..data.images import Images
from ..data.preprocessing import Preprocessing
from ..nn.network import Network
from ..support import checks
from ..support.arrays import Array, spans, to_host
from .memory import MemoryModel, shrinking
from .passes import Passes

T = TypeVar("T")


def out_of_memory(backend: Backend) -> MemoryError:
    return MemoryError(
        f"the {backend.name} backend ran out of memory even on one image at a time; lower the "
        "image size or the number of filters and units, use dtype='float32', or free some memory"
    )


class Evaluator:
    def __init__(
        self,
        net: Network,
        pixels: Array,
        preprocessing: Preprocessing,
        backend: Backend,
        memory_limit: int | str | None,
    ) -> None:
        limit = (
            math.inf if memory_limit is None else checks.byte_count("memory_limit", memory_limit)
        )
        self.net, self.backend = net, backend
        with backend.active():
            self.passes = Passes(net, backend)
            self.images = Images(pixels, preprocessing, backend, limit / 4)
            self.memory = MemoryModel(net, backend, limit - self.images.device_bytes)
            self._chunk = self.memory.gradient_chunk()

    def vector(self, name: str, values: Any) -> Array:
        with self.backend.active():
            return self.backend.asarray(self.net.check_vector(name, values))

    def in_chunks(self, sweep: Callable[[int], T]) -> T:
        """`sweep(chunk size)`, tried again with smaller chunks while memory runs out."""
        for self._chunk in shrinking(self._chunk):  # noqa: B020
            try:
                return sweep(self._chunk)
            except MemoryError:
                continue  # leaving the handler frees what the failed attempt held
        raise out_of_memory(self.backend)

    def chunk_outputs(self, weights: list[Any], rows: Rows) -> Array:
        return self.backend.run(lambda: self.passes.outputs(weights, self.images.take(rows)))

    def outputs(self, theta: Any) -> Array:
        """The network's outputs, (images, classes)."""
        return self._outputs(theta, None)

    def count_correct(self, theta: Any, labels: np.ndarray, rows: np.ndarray | None = None) -> int:
        """Of the images in `rows`, or of all. `labels` has a class number for every image."""
        predicted = to_host(self._outputs(theta, rows)).argmax(axis=1)
        return int((predicted == (labels if rows is None else labels[rows])).sum())

    def _outputs(self, theta: Any, rows: np.ndarray | None) -> Array:
        with self.backend.phase("value"):
            weights = self.passes.weights(self.vector("theta", theta))

            def sweep(chunk: int) -> Array:
                shape = (len(self.images if rows is None else rows), self.net.classes)
                outputs = self.backend.xp.empty(shape, self.backend.dtype)
                for span in spans(len(outputs), chunk):
                    own = self.chunk_outputs(weights, span if rows is None else rows[span])
                    self.backend.algebra.copy(own, outputs[span])
                return outputs

            return self.in_chunks(sweep)
