"""What each image's gradient is made of, layer by layer, at all positions.

A node with Kronecker factors has patches and responses, and an image's gradient of its [W b] is
responsesᵀ·patches. Any other node gives that gradient itself.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..nn.nodes import Node
from ..support import progress
from ..support.arrays import Array, spans
from ..support.threads import lazy
from .feed import Feed, Selection
from .inference import Inference
from .passes import Arrival
from .training_set import TrainingSet


class Chunk:
    """Some images, after their forward pass. It has no parts for the nodes that are `left_out`."""

    def __init__(
        self,
        f: Inference,
        weights: list[Any],
        load: Callable[[], Array],
        span: slice,
        left_out: Collection[Node],
    ) -> None:
        self._f = f
        self._weights = weights
        self._left_out = left_out
        self.span = span
        self.outputs, self.tape = f.device.run(
            lambda: f.passes.record(weights, load(), keep_choices=True)
        )
        self._factored = [
            each
            for each in f.passes.weighted
            if each.node.has_factors and each.node not in left_out
        ]
        self._positions = {each.node: self._all_positions(each.node) for each in self._factored}

    def _all_positions(self, node: Node) -> Array:
        numbers = np.arange(node.positions, dtype=np.int32)
        return self._f.device.asarray(np.tile(numbers, (len(self.outputs), 1)), np.int32)

    @lazy
    def patches(self) -> dict[Node, Array]:
        """Each is (images, positions, depth + 1), and is the caller's to change."""
        found = self._f.device.run(
            lambda: [
                each.patches_at(self.tape[each.node.index], self._positions[each.node])
                for each in self._factored
            ]
        )
        return dict(zip(self._positions, found, strict=True))

    def carried_back(
        self, seed: Callable[[], Array], visit: Callable[[Arrival], None] = lambda _: None
    ) -> dict[Node, Array]:
        """The cotangent of the outputs that `seed` gives, as each node's responses, (images,
        positions, filters), or else as its gradients, (images, 1, parameters).

        `visit` sees it at the nodes that are left out, within the pass.
        """
        nodes = []

        def chunk_pass() -> list[Array]:
            parts = []
            for arrival in self._f.passes.carry_back(self._weights, self.tape, seed()):
                each, trace, cotangent = arrival
                if each.node in self._left_out:
                    visit(arrival)
                    continue
                nodes.append(each.node)
                if each.node.has_factors:
                    parts.append(each.responses_at(trace, cotangent, self._positions[each.node]))
                else:
                    parts.append(each.image_gradients(trace, cotangent))
            return parts

        parts = self._f.device.run(chunk_pass)
        return dict(zip(nodes, parts, strict=True))


def chunks(
    f: Inference,
    weights: list[Any],
    feed: Feed,
    selection: Selection,
    size: int,
    left_out: Collection[Node] = (),
) -> Iterator[Chunk]:
    """Drop each before taking the next, or two will be held at once."""
    for span in progress.through(spans(selection.count, size)):
        yield Chunk(f, weights, partial(feed.load, selection, span), span, left_out)


def image_gradients(f: TrainingSet, theta: Array, selection: Selection) -> Array:
    assert selection.targets
    targets = selection.targets

    def derivative(chunk: Chunk) -> Array:
        return f.ends.loss_derivative(f.loss, chunk.outputs, targets.take(chunk.span))

    return rows_of(f, theta, selection, derivative)


def rows_of(
    f: TrainingSet, theta: Array, selection: Selection, cotangent_of: Callable[[Chunk], Array]
) -> Array:
    """Jᵀ·cotangent for each image, as (images, net.size)."""
    algebra = f.algebra
    kernels = f.passes.curvature_kernels

    def fill(rows: Array, chunk: Chunk) -> None:
        def write(arrival: Arrival) -> None:
            kernels[arrival.operation.node].write_gradients(arrival.trace, arrival.cotangent, rows)

        parts = chunk.carried_back(partial(cotangent_of, chunk), write)
        patches = chunk.patches

        def fill_node(node: Node) -> None:
            columns = rows[:, node.offset : node.offset + node.parameter_count]
            if not node.has_factors:
                algebra.copy(parts[node].reshape(columns.shape), columns)
                return
            responses = parts[node].transpose(0, 2, 1)
            filters = node.out_channels
            matrices = columns[:, :-filters].reshape(len(rows), filters, node.depth)
            algebra.matmul(responses, patches[node][..., :-1], matrices)
            algebra.matmul(responses, patches[node][..., -1:], columns[:, -filters:, None])

        algebra.each(fill_node, list(parts))

    def sweep(size: int) -> None:
        for chunk in chunks(f, weights, f.images, selection, size, kernels):
            fill(gradients[chunk.span], chunk)
            del chunk

    what = f"the gradients of {selection.count:,} images"
    with f.holding(what, selection.count * f.net.size, "parts"), f.device.phase("gradient"):
        weights = f.passes.weights(theta)
        gradients = algebra.zeros(selection.count, f.net.size)
        f.in_chunks("parts", selection.count, sweep)
    return gradients
