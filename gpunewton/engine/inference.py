"""Runs a network over sets of images, in chunks that fit the memory."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from ..backends.device import Device
from ..data.preprocessing import Preprocessing
from ..nn.network import Network
from ..support import progress
from ..support.arrays import Array, spans, to_host
from .account import byte_limit
from .averaging import Averaging
from .feed import Feed, Selection
from .memory import MemoryPlan, shrinking
from .passes import AllWeights, Passes
from .ranks import Ranks

T = TypeVar("T")
Visit = Callable[[slice, Array], object]


def out_of_memory(device: Device) -> MemoryError:
    return MemoryError(
        f"the {device.name} backend ran out of memory even on one image at a time; lower the "
        "image size or the number of filters and units, use dtype='float32', or free some memory"
    )


class Inference:
    """Of the first `nodes` nodes, or of all. Those from `frozen` on are made ready for
    derivatives. With `ranks`, all of them must make one together."""

    def __init__(
        self,
        net: Network,
        device: Device,
        memory_limit: int | str | None,
        *,
        nodes: int | None = None,
        frozen: int | None = None,
        ranks: Ranks | None = None,
    ) -> None:
        self.net, self.device = net, device
        device.memory_limit = byte_limit(memory_limit)

        def build() -> Passes:
            with device.active():
                return Passes(net, device, nodes, frozen)

        self.passes = (ranks or Ranks()).tuned_alike(device, build)
        self.memory = MemoryPlan(self.passes, device, device.memory_limit)
        if device.xp is not np:
            self.memory.resident["vectors"] = net.size * device.dtype.itemsize
        if folded := self.passes.folding.passing_values:
            self.memory.resident["folded weights"] = folded * device.dtype.itemsize
        self._chunks: dict[str, int] = {}
        self._averaging: Averaging | None = None

    def planned_by(self, memory: MemoryPlan) -> Self:
        """A twin on the same passes, which holds the same and finds its own chunks."""
        twin = copy.copy(self)
        twin._chunks = {}
        twin.memory = memory
        memory.share(self.memory)
        return twin

    def with_views(self, count: int) -> Self:
        """A twin on the same passes, whose `outputs`, `answers` and visits of outputs give the mean
        over so many views of each image. An inner layer's are still those of the image itself."""
        if count == 1:
            return self
        twin = self.planned_by(MemoryPlan(self.passes, self.device, self.memory.limit))
        twin._averaging = Averaging(self.passes, self.device, count, self.net.input_shape)
        twin.memory.add_to_each_image("outputs", twin._averaging.bytes_an_image)
        return twin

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
        self.replan()
        return feed

    def vector(self, name: str, values: Any) -> Array:
        with self.device.active():
            return self.device.asarray(self.net.check_vector(name, values))

    def replan(self) -> None:
        """After a change in what stays in memory."""
        self._chunks.clear()

    def _whole_groups(self, chunk: int) -> int:
        group = self.net.group
        return max(group, chunk - chunk % group)

    def spans(self, images: int, chunk: int) -> list[slice]:
        """Of at most `chunk` images, unless that would split a group."""
        return spans(images, self._whole_groups(chunk))

    def refuse_groups(self, what: str) -> None:
        if mixing := [node for node in self.net.nodes if node.group > 1]:
            raise ValueError(
                f"{what} needs a network that treats each image alone, but {mixing[0].name} mixes "
                f"groups of {mixing[0].group}"
            )

    def in_chunks(self, work: str, images: int, sweep: Callable[[int], T]) -> T:
        """`sweep(chunk size)`, tried again with fewer groups at a time while memory runs out."""
        for chunk in shrinking(self._chunks.get(work) or self.memory.chunk(work), images):
            self._chunks[work] = chunk
            try:
                result = sweep(self._whole_groups(chunk))
            except MemoryError:
                continue  # leaving the handler frees what the failed attempt held
            self.memory.record_chunk(work, chunk)
            return result
        raise out_of_memory(self.device)

    @contextmanager
    def holding(
        self, what: str, values: int, work: str, values_an_image: int = 0
    ) -> Iterator[None]:
        """Wraps work that holds so many values beside its passes, and for each image of a chunk."""
        real = self.device.dtype.itemsize
        held = self.memory.holding(what, values * real, work, values_an_image * real)
        with self.device.active(), held:
            self._chunks.pop(work, None)
            yield
        self._chunks.pop(work, None)

    def weights(self, theta: Any) -> AllWeights:
        """θ as the passes take it."""
        with self.device.phase("value"):
            return self.passes.weights(self.vector("theta", theta))

    def visit_outputs(self, theta: Any, selection: Selection, visit: Visit) -> None:
        """Shows each chunk's outputs, (images, values). After a shortage it starts again."""
        self._visit_outputs(self.weights(theta), selection, visit)

    def visit_with_inner_outputs(
        self,
        theta: Array,
        selection: Selection,
        layers: int,
        visit: Callable[[slice, Array, Array], object],
    ) -> None:
        """Likewise, and those of the first `layers` layers beside them."""
        both = partial(self.passes.with_inner_outputs, layers=layers)
        weights = self.weights(theta)

        def show(span: slice, found: tuple[Array, Array]) -> None:
            outputs, inner = found
            visit(span, self._over_views(weights, selection, span, outputs), inner)

        self._visit(weights, selection, show, run=both)

    def _over_views(
        self, weights: AllWeights, selection: Selection, span: slice, outputs: Array
    ) -> Array:
        averaging = self._averaging
        return averaging.mean(weights, selection, span, outputs) if averaging else outputs

    def _visit_outputs(self, weights: AllWeights, selection: Selection, visit: Visit) -> None:
        def show(span: slice, outputs: Array) -> None:
            visit(span, self._over_views(weights, selection, span, outputs))

        self._visit(weights, selection, show)

    def visit_inputs_of(
        self, theta: Array, selection: Selection, names: Sequence[str], visit: Visit
    ) -> None:
        """Likewise, with a list of the inputs of the nodes with these names. They are all held at
        once, as they are for a gradient."""
        inputs = partial(self.passes.inputs_of, names=names)
        self._visit(self.weights(theta), selection, visit, "gradient", inputs)

    def visit_images(self, selection: Selection, visit: Visit) -> None:
        """Likewise, as the first layer gets them."""
        self._visit([], selection, visit, run=lambda _, images: images)

    def _visit(
        self,
        weights: AllWeights,
        selection: Selection,
        visit: Visit,
        work: str = "outputs",
        run: Callable[[AllWeights, Array], Array] | None = None,
    ) -> None:
        def chunk_pass(span: slice) -> Array:
            return (run or self.passes.outputs)(weights, selection.load(span))

        def sweep(chunk: int) -> None:
            for span in progress.through(spans(selection.count, chunk)):
                visit(span, self.device.run(chunk_pass, span))

        with self.device.phase("value"):
            self.in_chunks(work, selection.count, sweep)

    def new_outputs(self, images: int) -> Array:
        """Room on the device for the last node's outputs."""
        with self.device.active():
            return self.device.algebra.empty(images, self.passes.operations[-1].node.outputs)

    def outputs(self, weights: AllWeights, selection: Selection, out: Array = None) -> Array:
        """(images, the last node's outputs), on the device, for which nothing waits."""
        out = self.new_outputs(selection.count) if out is None else out
        assign = self.device.algebra.assign
        self._visit_outputs(weights, selection, lambda span, chunk: assign(out[span], chunk))
        return out

    def answers(
        self, theta: Any, selection: Selection, answer: Callable[[np.ndarray], Array]
    ) -> np.ndarray:
        """`answer` of each image's outputs, on the host. All the outputs are never held at once."""
        width = self.passes.operations[-1].node.outputs
        example = answer(np.zeros((0, width), self.device.dtype))
        answers = np.empty((selection.count, *example.shape[1:]), example.dtype)

        def keep(span: slice, chunk: Array) -> None:
            answers[span] = answer(to_host(chunk))

        self.visit_outputs(theta, selection, keep)
        return answers
