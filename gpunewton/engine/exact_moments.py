"""The Gauss-Newton matrix's diagonal and its Kronecker factors in θ, with nothing drawn at random.

With B = L·Lᵀ, both are sums of squares over the columns of L, carried back through the network.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..nn.nodes import Node
from ..support.arrays import Array
from .blocks import Block, DiagonalGradients, blocks_of
from .feed import Batch
from .function import BatchFunction
from .image_parts import Reader, read, root_columns
from .moments import Moments, Squares, add_squares

_SIDE_BY_SIDE_SHARE = 0.25  # of the memory, that the eigendecompositions may take at once


class Spectrum(NamedTuple):
    """Of one block. A diagonal has its `values` alone."""

    values: Array  # laid out as [W b]
    patch_vectors: Array = None  # of A, as columns
    response_vectors: Array = None  # of S


class _Diagonal(DiagonalGradients):
    def start(self) -> None:
        self.sums = self._algebra.zeros(len(self.entries))

    def visit(self, seed: int, gradients: Array) -> None:
        add_squares(self._algebra, gradients, self.sums, 1.0)


@contextmanager
def _collected(
    f: BatchFunction, sample: Batch, what: str, values: int, reader: Reader, rest: _Diagonal
) -> Iterator[None]:
    """Reads the sample, and keeps the room for so many values."""
    f.refuse_groups(what)
    holding = f.holding(what, values + rest.values, "parts", rest.values_an_image)
    with holding, f.device.phase("factors"):
        read(f, rest.weights, sample.own, [reader, rest], root_columns(f, sample.own), "parts")
        yield


def diagonal(f: BatchFunction, theta: Array, sample: Batch) -> Array:
    """Without the regulariser. A shared weight's uses must be summed before they are squared."""
    blocks = blocks_of(f, f.first_trained)
    alone = {block.nodes[0]: block for block in blocks if len(block.nodes) == 1}
    rest = _Diagonal(f, theta, [block for block in blocks if len(block.nodes) != 1])
    squares = Squares(f, alone)
    with _collected(f, sample, "the diagonal", f.net.size + squares.values, squares, rest):
        result = f.algebra.zeros(f.net.size)
        for node, (weight, bias) in squares.finish():
            for target, sums in zip(
                alone[node].split(result), (weight, bias[:, None]), strict=True
            ):
                target[...] = (
                    sums * rest.slopes[node][:, None] ** 2 if node in rest.slopes else sums
                )
        if len(rest.entries):
            result[f.device.asarray(rest.entries, rest.entries.dtype)] = rest.sums
        result = f.ranks.sum(result)
        return f.algebra.combine(1 / sample.images, result, out=result)


def _decomposing_values(f: BatchFunction, block: Block) -> int:
    """An eigendecomposition of a factor takes four squares of float64."""
    side = max(block.width, block.nodes[0].out_channels)
    return 4 * 8 * side**2 // f.device.dtype.itemsize


def _factors(
    block: Block, moments: dict[Node, list[Array]], slopes: dict[Node, Array]
) -> list[Array]:
    """A and S, as if all the block's uses were positions of one layer."""
    positions = sum(node.positions for node in block.nodes)
    total: list[Array] = []
    for node in block.nodes:
        patches, responses = moments.pop(node)
        if node.positions < positions:
            patches *= node.positions / positions
        if node in slopes:
            responses *= slopes[node][:, None] * slopes[node]
        total = [total[0] + patches, total[1] + responses] if total else [patches, responses]
    return [total[0][: block.width, : block.width], total[1]]


def spectra(f: BatchFunction, theta: Array, sample: Batch) -> dict[Block, Spectrum]:
    """Of each block, without the regulariser."""
    blocks = blocks_of(f, f.first_trained)
    factored = sorted((each for each in blocks if each.nodes), key=lambda each: -each.width)
    nodes = [node for block in factored for node in block.nodes]
    rest = _Diagonal(f, theta, [block for block in blocks if not block.nodes])
    assert sample.own.targets
    roots = None
    if (weights := sample.own.targets.weights) is not None:
        # Both factors hold the images' weights, and their product must hold them once.
        roots = (weights / (f.ranks.total(float(weights.sum())) / sample.images or 1.0)) ** 0.5
    moments = Moments(f, nodes, sample.images, roots=roots)
    decomposing = [_decomposing_values(f, block) for block in factored]
    values = max(decomposing, default=0)
    values += sum(3 * (node.depth + 1) ** 2 + 4 * node.out_channels**2 for node in nodes)
    found = {}

    def decompose(block: Block) -> None:
        factors = _factors(block, moments.sums, rest.slopes)
        response_values, response_vectors = f.algebra.eigenpairs(factors.pop())
        patch_values, patch_vectors = f.algebra.eigenpairs(factors.pop())
        values = f.algebra.matmul(response_values[:, None], patch_values[None])
        found[block] = Spectrum(values, patch_vectors, response_vectors)

    with _collected(f, sample, "the Kronecker factors", values, moments, rest):
        for sums in moments.finish().values():
            sums[:] = map(f.ranks.sum, sums)
        others = f.ranks.sum(rest.sums) / sample.images if len(rest.entries) else None
        for block in (each for each in blocks if not each.nodes):
            found[block] = Spectrum(others[: len(block.entries)])
            others = others[len(block.entries) :]
        room = _SIDE_BY_SIDE_SHARE * f.memory.room() / f.device.dtype.itemsize
        if f.memory.limit == math.inf and sum(decomposing) < room:
            f.algebra.each(decompose, factored)
        else:
            for block in factored:
                decompose(block)
    return {block: found[block] for block in blocks}
