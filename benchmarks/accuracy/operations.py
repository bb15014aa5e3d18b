"""The floating-point operations of a mini-batch run. Convolutions count as direct and dense, though
both our kernels and PyTorch's may take fewer."""

from __future__ import annotations

import math

import gpunewton as gn
from gpunewton.backends.fusing import fuse
from gpunewton.engine import kronecker
from gpunewton.nn.nodes import Node
from gpunewton.solvers.kfac_steps import refreshes_at


def _factored(net: gn.Network) -> list[Node]:
    schedule = fuse(net)
    return [node for node in schedule.nodes if node.has_factors and node.index in schedule.trained]


def of_gradients(net: gn.Network, images: int) -> float:
    """A layer has a product forward. If it trains it has one for its weights, and one back unless
    it is the first that does."""
    schedule = fuse(net)

    def products(node: Node) -> int:
        if node.index not in schedule.trained:
            return 1
        return 2 if node.index == schedule.frozen else 3

    return 2 * images * sum(node.multiply_adds * products(node) for node in schedule.nodes)


def of_factors(net: gn.Network, solver: gn.KFAC, images: int) -> float:
    """What K-FAC adds: applying the inverses at every step, and estimating and inverting."""
    steps = solver.epochs * math.ceil(images / solver.batch_size)
    sample = kronecker.Factors.sampled_images
    applying, refreshing = 0, of_gradients(net, sample) * 2 / 3  # there is no weight gradient
    for node in _factored(net):
        sizes = node.depth + 1, node.filters
        patches = min(kronecker.SAMPLED_PATCHES, sample * node.positions)
        for size, other in sizes, sizes[::-1]:
            for side in (span.stop - span.start for span in kronecker.block_spans(size)):
                applying += 2 * other * side**2
                refreshing += (patches + side) * side**2
    refreshes = sum(refreshes_at(step, solver.refresh) for step in range(steps))
    return steps * applying + refreshes * refreshing
