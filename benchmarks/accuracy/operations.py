"""The floating-point operations of a mini-batch run. Convolutions count as direct and dense, though
both our kernels and PyTorch's may take fewer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain

import gpunewton as gn
from gpunewton.backends.fusing import fuse
from gpunewton.engine import kronecker
from gpunewton.engine.normalised_factors import NormalisedFactors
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


def _squares(node: Node, cut: list[slice], of_patches: bool) -> Iterator[tuple[int, float]]:
    """The side of each square of a factor, and how often a patch or a response goes through it."""
    length = node.depth + 1 if of_patches else node.out_channels
    sides = [span.stop - span.start for span in cut]
    if sum(sides) == length:
        return ((side, 1) for side in sides)
    *of_channels, taps = sides
    return chain(((side, taps) for side in of_channels), [(taps, sum(of_channels))])


def of_factors(net: gn.Network, solver: gn.KFAC, images: int) -> float:
    """What K-FAC adds: applying the inverses at every step, and estimating and inverting."""
    kind = NormalisedFactors if net.batch_norms() else kronecker.PatchFactors
    steps = solver.epochs * math.ceil(images / solver.batch_size)
    sample = kind.sampled_images
    applying, refreshing = 0, of_gradients(net, sample) * 2 / 3  # there is no weight gradient
    for node in _factored(net):
        patches = min(kronecker.SAMPLED_PATCHES, sample * node.positions)
        for of_patches, cut in zip((True, False), kind.cuts(node), strict=True):
            others = node.out_channels if of_patches else node.depth + 1
            for side, uses in _squares(node, cut, of_patches):
                applying += 2 * others * uses * side**2
                refreshing += (patches * uses + side) * side**2
    refreshes = sum(refreshes_at(step, solver.refresh) for step in range(steps))
    return steps * applying + refreshes * refreshing
