"""The Gauss-Newton matrix's diagonal and its Kronecker factors in θ, with nothing drawn at random.

With B = L·Lᵀ, both are sums of squares over the columns of L, carried back through the network.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..nn.nodes import Node
from ..support.arrays import Array
from .blocks import CurvatureBlock, EntryGradients, blocks_of, slopes_of, uses_of
from .feed import Batch
from .function import BatchFunction
from .image_parts import Seed, read, root_columns
from .moments import Moments, Squares
from .passes import AllWeights

_SIDE_BY_SIDE_SHARE = 0.25  # of the memory, that the eigendecompositions may take at once


class Spectrum(NamedTuple):
    """Of one block. A diagonal has its `values` alone."""

    values: Array  # laid out as [W b]
    patch_vectors: Array = None  # of A, as columns
    response_vectors: Array = None  # of S


def _mixed_entries(f: BatchFunction) -> list[range]:
    """Those whose gradient is a sum over several folded weights: gains, and all that is shared."""
    layout = f.net.layout
    counts = Counter(use.parameter.name for _, _, use in uses_of(f))
    mixed = {
        use.parameter.name
        for _, role, use in uses_of(f)
        if role == "gain" or counts[use.parameter.name] > 1 or layout.indices(use) is not None
    }
    places = (place for name, place in layout.places.items() if name in mixed)
    entries = (range(place.offset, place.offset + place.parameter.size) for place in places)
    return [own for own in entries if own.start >= f.first_trained]


def diagonal(f: BatchFunction, theta: Array, weights: AllWeights, sample: Batch) -> Array:
    """With the regulariser."""
    f.refuse_groups("the exact diagonal")
    squares = Squares(f)
    mixed = EntryGradients(f, theta, weights, _mixed_entries(f))
    values = squares.values + mixed.values
    with (
        f.holding("the diagonal", values, "parts", mixed.values_an_image),
        f.device.phase("factors"),
    ):
        read(f, weights, sample.own, [squares, mixed], root_columns(f, sample.own), "parts")
        result = squares.finish()
        if not f.passes.folding.is_identity:
            # Any other entry's gradient is a multiple of one folded weight's.
            result = f.passes.folding.pull(theta, result**0.5) ** 2
            result[f.device.asarray(mixed.entries, np.int64)] = mixed.sums
        result = f.algebra.combine(1 / sample.images, f.ranks.sum(result), out=result)
        f.penalty.add_diagonal(result)
    return result


def _factors(
    block: CurvatureBlock, moments: dict[Node, list[Array]], slopes: dict[Node, Array]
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


def spectra(
    f: BatchFunction,
    theta: Array,
    weights: AllWeights,
    sample: Batch,
    seeds: Seed | list[Seed] | None = None,
) -> dict[CurvatureBlock, Spectrum]:
    """Of each block, without the regulariser. Other `seeds` may stand for the columns of L."""
    f.refuse_groups("the exact Kronecker factors")
    blocks = blocks_of(f, f.first_trained)
    factored = sorted((each for each in blocks if each.nodes), key=lambda each: -each.width)
    diagonals = [block for block in blocks if not block.nodes]
    nodes = [node for block in factored for node in block.nodes]
    rest = EntryGradients(f, theta, weights, [block.entries for block in diagonals])
    # An eigendecomposition takes four squares of float64.
    decomposing = [4 * 8 * max(each.width, each.nodes[0].out_channels) ** 2 for each in factored]
    values = rest.values + max(decomposing, default=0) // f.device.dtype.itemsize
    values += sum(3 * (node.depth + 1) ** 2 + 4 * node.out_channels**2 for node in nodes)
    found = {}

    def decompose(block: CurvatureBlock) -> None:
        factors = _factors(block, moments.sums, slopes)
        response_values, response_vectors = f.algebra.eigenpairs(factors.pop())
        patch_values, patch_vectors = f.algebra.eigenpairs(factors.pop())
        values = f.algebra.matmul(response_values[:, None], patch_values[None])
        found[block] = Spectrum(values, patch_vectors, response_vectors)

    holding = f.holding("the Kronecker factors", values, "parts", rest.values_an_image)
    with holding, f.device.phase("factors"):
        roots = None
        if (own := sample.targets.weights) is not None:
            # Both factors hold the images' weights, and their product must hold them once.
            roots = (own / (f.ranks.total(float(own.sum())) / sample.images or 1.0)) ** 0.5
        moments = Moments(f, nodes, sample.images, roots=roots)
        read(f, weights, sample.own, [moments, rest], seeds or root_columns(f, sample.own), "parts")
        for sums in moments.finish().values():
            sums[:] = map(f.ranks.sum, sums)
        for block in diagonals:
            start = np.searchsorted(rest.entries, block.entries.start)
            total = f.ranks.sum(rest.sums[start : start + len(block.entries)])
            found[block] = Spectrum(total / sample.images)
        slopes = slopes_of(f, theta)
        if f.memory.limit == math.inf and sum(decomposing) < _SIDE_BY_SIDE_SHARE * f.memory.room():
            f.algebra.each(decompose, factored)
        else:
            for block in factored:
                decompose(block)
    return {block: found[block] for block in blocks}
