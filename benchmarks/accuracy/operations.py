"""The floating-point operations of a mini-batch run. Convolutions count as direct and dense, though
both our kernels and PyTorch's may take fewer."""

from __future__ import annotations

import math

import gpunewton as gn
from gpunewton.backends.fusing import fuse
from gpunewton.engine import kronecker
from gpunewton.nn.nodes import IMAGES, Node
from gpunewton.solvers.kfac_steps import refreshes_at


def _weighted(net: gn.Network) -> list[Node]:
    return [origin.node for origin in fuse(net).origins]


def of_gradients(net: gn.Network, images: int) -> float:
    """A layer has a product forward, one for its weights and, unless it is the first, one back."""
    per_image = sum(n.multiply_adds * (2 if n.source == IMAGES else 3) for n in _weighted(net))
    return 2 * images * per_image


def of_factors(net: gn.Network, solver: gn.KFAC, images: int) -> float:
    """What K-FAC adds: applying the inverses at every step, and estimating and inverting."""
    steps = solver.epochs * math.ceil(images / solver.batch_size)
    sample = kronecker.Factors.sampled_images
    applying, refreshing = 0, of_gradients(net, sample) * 2 / 3  # there is no weight gradient
    for node in _weighted(net):
        sizes = node.depth + 1, node.filters
        patches = min(kronecker.SAMPLED_PATCHES, sample * node.positions)
        for size, other in sizes, sizes[::-1]:
            for side in (span.stop - span.start for span in kronecker.block_spans(size)):
                applying += 2 * other * side**2
                refreshing += (patches + side) * side**2
    refreshes = sum(refreshes_at(step, solver.refresh) for step in range(steps))
    return steps * applying + refreshes * refreshing
