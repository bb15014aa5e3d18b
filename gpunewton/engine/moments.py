"""Collects Kronecker factors and diagonals, in the folded weights.

A is the mean of patch·patchᵀ, with a 1 appended for the bias. S is the mean over the images of the
sum over the positions of δ·δᵀ, where δ is a cotangent carried back to the node. A diagonal is the
mean square of the images' gradients. The cotangents are all the columns of a root of B, or one
random sum of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from ..backends.algebra import Algebra
from ..backends.operations import Operation, Trace
from ..nn.nodes import Node
from ..support.arrays import Array, spans
from ..support.formulas import Rule, Vector
from .image_parts import Parts, Reader
from .inference import Inference

T = TypeVar("T")
Cuts = tuple[list[slice], list[slice]]  # of A and of S: the squares on their diagonals to be kept
Gram = tuple[Array, Array, float]  # as `Algebra.add_gram` takes it

_BAND_SHARE = 1 / 256  # of a chunk's bytes, so that a band of gradients stays in cache
_MOST_BAND = 256  # images


@Rule
def square(values: Vector) -> tuple[Vector, ...]:
    return (values * values,)


@Rule
def add_square(total: Vector, values: Vector) -> tuple[Vector, ...]:
    return (total + values * values,)


def add_squares(algebra: Algebra, gradients: Array, total: Array, scale: float) -> None:
    """Of the images' gradients, which it overwrites."""
    rows = gradients.reshape(len(gradients), -1)
    algebra.update(square, rows.reshape(-1))
    algebra.matmul(algebra.ones(len(rows))[None], rows, total[None], scale, add=True)


def together(f: Inference, jobs: list[T]) -> list[list[T]]:
    """All side by side, unless a limit leaves no room for several sets of temporaries."""
    return [jobs] if f.memory.limit == math.inf else [[job] for job in jobs]


def whole(node: Node) -> Cuts:
    return [slice(0, node.depth + 1)], [slice(0, node.out_channels)]


class Moments(Reader):
    """Each node's `sums` are the squares of A and then those of S, or else its diagonal. They are
    this rank's share of a mean over so many `images`. `roots` weigh each image's patches.

    With no sampled `positions` the factors must be whole, as a backend's kernels may take over.
    Only their lower triangles are then right.
    """

    def __init__(
        self,
        f: Inference,
        nodes: Iterable[Node],
        images: int,
        cuts: Callable[[Node], Cuts] = whole,
        positions: dict[Node, np.ndarray] | None = None,
        roots: Array = None,
    ) -> None:
        self._kernels = f.passes.curvature_kernels if positions is None else {}
        super().__init__(f, nodes, self._kernels, positions)
        self._images = images
        self._cuts = {node: cuts(node) for node in self.nodes if node.has_factors}
        self._roots = roots
        self.sums: dict[Node, list[Array]] = {}

    def start(self) -> None:
        zeros = self._algebra.zeros
        self.sums.clear()
        for node in self.nodes:
            sides = (span.stop - span.start for side in self._cuts.get(node, ()) for span in side)
            self.sums[node] = [zeros(side, side) for side in sides] or [zeros(node.parameter_count)]
        # A pass of the kernels adds to one vector.
        ends = np.cumsum([0, *(node.out_channels**2 for node in self._left_out)]).tolist()
        self._responses = zeros(ends[-1])
        self._starts = dict(zip(self._left_out, ends, strict=False))

    def of_inputs(self, each: Operation, trace: Trace) -> Array:
        if not (kernels := self._kernels.get(each.node)):
            return super().of_inputs(each, trace)
        roots = None if self._roots is None else self._roots[self._span]
        return kernels.add_patch_gram(trace, roots, self.sums[each.node][0])

    def of_cotangent(self, each: Operation, trace: Trace, cotangent: Array) -> Array:
        if not (kernels := self._kernels.get(each.node)):
            return super().of_cotangent(each, trace, cotangent)
        return kernels.add_response_gram(trace, cotangent, self._responses, self._starts[each.node])

    def _columns(self, node: Node, patches: Array, scale: float) -> Array:
        """Those that A is of."""
        if self._roots is not None:
            patches *= self._roots[self._span, None, None]
        return patches.reshape(-1, node.depth + 1)

    def _grams_of_patches(self, node: Node, patches: Array, scale: float) -> list[Gram]:
        columns = self._columns(node, patches, scale)
        pairs = zip(self._cuts[node][0], self.sums[node], strict=False)
        return [(columns[:, span], total, scale) for span, total in pairs]

    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        algebra = self._algebra
        products = []
        for node in self._written:
            sums = self.sums[node]
            if not node.has_factors:
                add_squares(algebra, parts[node], sums[0], 1 / self._images)
                continue
            of_patches, of_responses = self._cuts[node]
            scale = 1 / (self._images * parts[node].shape[1])
            if seed == 0:
                products += self._grams_of_patches(node, inputs[node], scale)
            responses = parts[node].reshape(-1, node.out_channels)
            for span, total in zip(of_responses, sums[len(of_patches) :], strict=False):
                products.append((responses[:, span], total, scale * node.positions))
        for part in together(self._f, products):
            algebra.each(lambda own: algebra.add_gram(*own), part)

    def finish(self) -> dict[Node, list[Array]]:
        for node, start in self._starts.items():
            patches, responses = self.sums[node]
            patches /= self._images * node.positions
            responses.flat = self._responses[start : start + responses.size] / self._images
        return self.sums


def _is_dense(node: Node) -> bool:
    return node.has_factors and node.positions == 1


class Squares(Reader):
    """The sum of the squares of the images' gradients, for all nodes. It adds them up in a band of
    images side by side, and `values` is the most that it holds."""

    def __init__(self, f: Inference) -> None:
        super().__init__(f, (each.node for each in f.passes.weighted), f.passes.curvature_kernels)
        room = min(f.device.chunk_bytes, f.memory.limit) * _BAND_SHARE / f.device.dtype.itemsize
        self._bands = {}
        for node in self._written:
            most = 1 if _is_dense(node) else _MOST_BAND
            self._bands[node] = int(max(1, min(most, room // node.parameter_count)))
        self.values = sum(2 * band * node.parameter_count for node, band in self._bands.items())
        self.values += 2 * f.passes.folding.size

    def start(self) -> None:
        self._total = self._f.passes.new_sum()
        zeros = self._algebra.zeros
        self._squares = {n: zeros(band, n.parameter_count) for n, band in self._bands.items()}

    def of_cotangent(self, each: Operation, trace: Trace, cotangent: Array) -> Array:
        if not (kernels := each.curvature_kernels):
            return super().of_cotangent(each, trace, cotangent)
        return kernels.add_squares(trace, cotangent, self._total)

    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        algebra = self._algebra

        def add_node(node: Node) -> None:
            patches, part, squares = inputs[node], parts[node], self._squares[node]
            if _is_dense(node):
                # The square of an outer product is the outer product of the squares.
                if seed == 0:
                    patches *= patches
                part *= part
                total = squares.reshape(node.out_channels, -1)
                algebra.matmul(part[:, 0].T, patches[:, 0], total, add=True)
                return
            for band in spans(len(part), len(squares)):
                gradients = part[band]
                if node.has_factors:
                    gradients = algebra.matmul(gradients.transpose(0, 2, 1), patches[band])
                algebra.update(add_square, squares[: len(gradients)].ravel(), gradients.ravel())

        algebra.each(add_node, self._written)

    def finish(self) -> Array:
        """Laid out as the folded weights are."""
        algebra = self._algebra
        folded = self._f.device.finish_sum(self._total)
        for node, squares in self._squares.items():
            total = squares
            if len(squares) > 1:
                total = algebra.matmul(algebra.ones(len(squares))[None], squares)
            if node.has_factors:
                weight, bias = node.split(folded)
                total = total.reshape(node.out_channels, -1)
                algebra.copy(total[:, :-1], weight)
                algebra.copy(total[:, -1:], bias[:, None])
            else:
                algebra.copy(total[0], node.part_of(folded))
        return folded
