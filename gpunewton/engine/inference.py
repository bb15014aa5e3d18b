"""Runs a network over sets of images, in chunks that fit the memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..backends.device import Device
from ..data.preprocessing import Preprocessing
from ..nn.network import Network
from ..support import checks, progress
from ..support.arrays import Array, spans, to_host
from .feed import Feed, Selection
from .memory import MemoryPlan, shrinking
from .passes import Passes

T = TypeVar("T")


def out_of_memory(device: Device) -> MemoryError:
    return MemoryError(
        f"the {device.name} backend ran out of memory even on one image at a time; lower the "
        "image size or the number of filters and units, use dtype='float32', or free some memory"
    )


def byte_limit(memory_limit: int | str | None) -> float:
    return math.inf if memory_limit is None else checks.byte_count("memory_limit", memory_limit)


class Inference:
    """Of the first `nodes` nodes, or of all. Those from `frozen` on are made ready for
    derivatives."""

    def __init__(
        self,
        net: Network,
        device: Device,
        memory_limit: int | str | None,
        *,
        nodes: int | None = None,
        frozen: int | None = None,
    ) -> None:
        self.net, self.device, own = net, device, net.nodes[:nodes]
        device.memory_limit = byte_limit(memory_limit)
        with device.active():
            self.passes = Passes(own, device, len(own) if frozen is None else frozen)
            self.memory = MemoryPlan(self.passes, device, device.memory_limit)
        if device.xp is not np:
            self.memory.resident["vectors"] = net.size * device.dtype.itemsize
        self._chunks: dict[str, int] = {}

    def feed(self, pixels: Array, preprocessing: Preprocessing) -> Feed:
        memory = self.memory
        memory.enforce()
        with self.device.active():
            feed = Feed(
                pixels,
                preprocessing,
                self.device,
                min(memory.limit / 4, (memory.limit - memory.least()) / 2),
            )
        memory.resident["images"] = memory.resident.get("images", 0) + feed.device_bytes
        self._chunks.clear()
        return feed

    def vector(self, name: str, values: Any) -> Array:
        with self.device.active():
            return self.device.asarray(self.net.check_vector(name, values))

    def in_chunks(self, work: str, sweep: Callable[[int], T]) -> T:
        """`sweep(chunk size)`, tried again with smaller chunks while memory runs out."""
        for chunk in shrinking(self._chunks.get(work) or self.memory.chunk(work)):
            self._chunks[work] = chunk
            try:
                return sweep(chunk)
            except MemoryError:
                continue  # leaving the handler frees what the failed attempt held
        raise out_of_memory(self.device)

    def chunk_outputs(
        self, weights: list[Any], feed: Feed, selection: Selection, span: slice
    ) -> Array:
        return self.device.run(lambda: self.passes.outputs(weights, feed.load(selection, span)))

    def outputs_of(
        self,
        theta: Any,
        feed: Feed,
        selection: Selection | None = None,
        out: np.ndarray | None = None,
    ) -> Array:
        """(images, the last node's outputs), on the device, or else in `out`, on the host."""
        chosen, algebra = feed.select() if selection is None else selection, self.device.algebra
        with self.device.phase("value"):
            weights = self.passes.weights(self.vector("theta", theta))

            def sweep(chunk: int) -> Array:
                width = self.passes.operations[-1].node.outputs
                outputs = algebra.empty(chosen.count, width) if out is None else out
                for span in progress.through(spans(chosen.count, chunk)):
                    own = self.chunk_outputs(weights, feed, chosen, span)
                    if out is None:
                        algebra.assign(outputs[span], own)
                    else:
                        out[span] = to_host(own).reshape(out[span].shape)
                return outputs

            return self.in_chunks("outputs", sweep)
