"""What each image's gradient is made of, node by node, in the folded weights.

A node with Kronecker factors has patches and responses, and an image's gradient of its [W b] is
responsesᵀ·patches. Any other node gives that gradient itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial

import numpy as np

from ..backends.operations import Operation, Trace
from ..nn.nodes import Node
from ..support import progress
from ..support.arrays import Array
from .account import pieces
from .feed import Selection
from .function import BatchFunction
from .inference import Inference
from .passes import AllWeights, Tape

Seed = Callable[[Array, slice], Array]  # a cotangent, from a chunk's outputs and its images
Parts = dict[Node, Array]
_Taken = list[tuple[Node, Array]]  # the same, in a nest that a pass can return


class Reader(ABC):
    """Takes the parts of some nodes, at all positions or at each image's own `positions`. For those
    that are `left_out`, a subclass has another way."""

    def __init__(
        self,
        f: Inference,
        nodes: Iterable[Node],
        left_out: Collection[Node] = (),
        positions: dict[Node, np.ndarray] | None = None,
    ) -> None:
        self._f = f
        self._algebra = f.device.algebra
        self._positions = positions
        self.nodes = dict.fromkeys(nodes).keys()
        self._left_out = [node for node in self.nodes if node in left_out]
        self._written = [node for node in self.nodes if node not in left_out]

    def start(self) -> None:  # noqa: B027
        """Before the first chunk, and again after a shortage of memory."""

    def begin_chunk(self, span: slice) -> None:
        def placed(node: Node) -> Array:
            if self._positions:
                return self._f.device.asarray(self._positions[node][span], np.int32)
            numbers = np.tile(np.arange(node.positions), (span.stop - span.start, 1))
            return self._f.device.asarray(numbers, np.int32)

        self._span = span
        self._at = {node: placed(node) for node in self._written if node.has_factors}

    def of_inputs(self, each: Operation, trace: Trace) -> Array:
        """Within a pass, once a chunk: the patches, as (images, positions, depth + 1), or None."""
        return each.patches_at(trace, self._at[each.node]) if each.node in self._at else None

    def of_cotangent(self, each: Operation, trace: Trace, cotangent: Array) -> Array:
        """Within each seed's pass: the responses, as (images, positions, filters), or else the
        gradients, as (images, 1, parameters)."""
        if each.node.has_factors:
            return each.responses_at(trace, cotangent, self._at[each.node])
        return each.image_gradients(trace, cotangent)

    @abstractmethod
    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        """After the pass of the seed with that number. It may change the arrays."""

    def end_chunk(self, outputs: Array) -> None:  # noqa: B027
        """With the network's outputs."""


def read(
    f: Inference,
    weights: AllWeights,
    selection: Selection,
    readers: Sequence[Reader],
    seeds: Seed | Sequence[Seed],
    work: str,
) -> None:
    """Carries the seeds back, a chunk at a time. A seed that is not in a list is run together with
    the forward pass, which then stays in cache."""
    passes, run = f.passes, f.device.run

    def record(span: slice) -> tuple[Array, Tape]:
        return passes.record(weights, selection.load(span), keep_choices=True)

    def inputs_of(reader: Reader, tape: Tape) -> _Taken:
        own = (each for each in passes.weighted if each.node in reader.nodes)
        return [(each.node, reader.of_inputs(each, tape[each.node.index])) for each in own]

    def parts_of(seed: Seed, span: slice, outputs: Array, tape: Tape) -> list[_Taken]:
        found: list[_Taken] = [[] for _ in readers]
        for each, trace, cotangent in passes.carry_back(weights, tape, seed(outputs, span)):
            for reader, own in zip(readers, found, strict=True):
                if each.node in reader.nodes:
                    own.append((each.node, reader.of_cotangent(each, trace, cotangent)))
        return found

    def whole_pass(seed: Seed, span: slice) -> tuple[Array, list[_Taken], list[_Taken]]:
        outputs, tape = record(span)
        parts = parts_of(seed, span, outputs, tape)
        return outputs, [inputs_of(reader, tape) for reader in readers], parts

    def add(seed: int, inputs: Iterable[Parts], parts: list[_Taken]) -> None:
        for reader, own_inputs, own_parts in zip(readers, inputs, parts, strict=True):
            reader.add(seed, own_inputs, dict(own_parts))

    def read_chunk(span: slice) -> None:
        for reader in readers:
            reader.begin_chunk(span)
        if callable(seeds):
            outputs, patches, parts = run(whole_pass, seeds, span)
            add(0, map(dict, patches), parts)
        else:
            outputs, tape = run(record, span)
            inputs = [dict(run(inputs_of, reader, tape)) for reader in readers]
            for number, seed in enumerate(seeds):
                add(number, inputs, run(parts_of, seed, span, outputs, tape))
        for reader in readers:
            reader.end_chunk(outputs)

    def sweep(size: int) -> None:
        for reader in readers:
            reader.start()
        for span in progress.through(f.spans(selection.count, size)):
            read_chunk(span)

    f.in_chunks(work, selection.count, sweep)


def root_columns(f: BatchFunction, selection: Selection) -> list[Seed]:
    """Those of L, where L·Lᵀ is the loss's curvature B, times the image's weight."""
    assert selection.targets
    targets = selection.targets
    roots = None if targets.weights is None else targets.weights**0.5

    def column(output: int, outputs: Array, span: slice) -> Array:
        noise = f.algebra.zeros(*outputs.shape)
        noise[:, output] = 1 if roots is None else roots[span]
        return f.ends.loss_root(f.loss, outputs, targets.take(span), noise)

    return [partial(column, output) for output in range(f.net.classes)]


class Rows(Reader):
    """Writes each image's gradient into its row."""

    def __init__(self, f: Inference, rows: Array) -> None:
        super().__init__(f, (each.node for each in f.passes.weighted), f.passes.curvature_kernels)
        self._rows = rows

    def of_cotangent(self, each: Operation, trace: Trace, cotangent: Array) -> Array:
        if not (kernels := each.curvature_kernels):
            return super().of_cotangent(each, trace, cotangent)
        return kernels.write_gradients(trace, cotangent, self._rows[self._span])

    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        algebra = self._algebra

        def fill(node: Node) -> None:
            columns = self._rows[self._span, node.offset : node.offset + node.parameter_count]
            if not node.has_factors:
                algebra.copy(parts[node].reshape(columns.shape), columns)
                return
            responses = parts[node].transpose(0, 2, 1)
            filters = node.out_channels
            matrices = columns[:, :-filters].reshape(len(columns), filters, node.depth)
            algebra.matmul(responses, inputs[node][..., :-1], matrices)
            algebra.matmul(responses, inputs[node][..., -1:], columns[:, -filters:, None])

        algebra.each(fill, self._written)


def rows_of(f: BatchFunction, theta: Array, selection: Selection, seed: Seed) -> Array:
    """Jᵀ·cotangent for each image, as (images, net.size)."""
    f.refuse_groups("each image's own gradient")
    folding, count, size = f.passes.folding, selection.count, f.net.size
    width = max(size, folding.size)
    what = f"the gradients of {count:,} images"
    with f.holding(what, count * width, "parts"), f.device.phase("gradient"):
        folded = f.algebra.zeros(count, width)
        read(f, f.passes.weights(theta), selection, [Rows(f, folded)], seed, "parts")
        # In the same memory. No row reaches into a folded one that is yet to be read.
        rows = folded.reshape(-1)[: count * size].reshape(count, size)
        if not folding.is_identity:
            for span in pieces(count, folding.passing_values * folded.itemsize, f.memory.limit):
                own = f.algebra.xp.ascontiguousarray(folded[span, : folding.size])
                f.algebra.assign(rows[span], folding.pull(theta, own))
    return rows


def loss_derivative(f: BatchFunction, selection: Selection) -> Seed:
    """Times the image's weight."""
    assert selection.targets
    targets = selection.targets
    return lambda outputs, span: f.ends.loss_derivative(f.loss, outputs, targets.take(span))


def image_gradients(f: BatchFunction, theta: Array, selection: Selection) -> Array:
    return rows_of(f, theta, selection, loss_derivative(f, selection))
