"""The exact Hessian, as an operator."""

from __future__ import annotations

import warnings
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from ..backends.operations import GradientSum
from ..nn.network import Network
from ..support import checks, progress
from ..support.arrays import Array
from ..support.formulas import Number, Rule, Vector
from .feed import Batch
from .function import BatchFunction
from .gauss_newton import GaussNewton
from .hessian_function import for_hessian
from .sample_operator import Linearised

_MANY_PRODUCTS = 1000  # from which an exact diagonal warns


@Rule
def _add_product(total: Vector, left: Vector, right: Vector, share: Number) -> tuple[Vector]:
    return (total + share * left * right,)


def _bent_entries(net: Network, first_trained: int) -> np.ndarray:
    """The entries of θ that the outputs may not be linear in, even in pieces. At all others the
    Hessian's diagonal is the Gauss-Newton matrix's."""
    behind_a_bend: set[int] = set()
    for node in reversed(net.nodes):
        if node.index in behind_a_bend or not (node.is_straight or node.is_bilinear):
            behind_a_bend.update(node.reads)
    uses = [(node, use) for node in net.weighted for use in node.uses.values()]
    counts = Counter(use.parameter.name for _, use in uses)
    is_bent = np.zeros(net.size, bool)
    for node, use in uses:
        if counts[use.parameter.name] > 1 or node.index in behind_a_bend or not node.is_bilinear:
            net.layout.place_of(use).part_of(is_bent)[:] = True
    return first_trained + np.flatnonzero(is_bent[first_trained:])


class Hessian(GaussNewton):
    """H = G + the mean over the sample of each output's second derivative in θ, times the loss's
    derivative in that output. `Objective.hessian` makes one. Its `jvp`, `vjp` and `kronecker` are
    those of G."""

    _is_semidefinite = False

    def __init__(self, f: BatchFunction, theta: Any, sample: Batch, jacobian: str = "free") -> None:
        f, self._second = for_hessian(f)
        self._gradient: Array = None  # this rank's sum in the folded weights, if folding bends
        self._gradient_sum: GradientSum = None
        super().__init__(f, theta, sample, jacobian)

    def _linearise(self, span: slice) -> Linearised:
        f = self._f
        targets = self._sample.targets.take(span)
        derivative_of = partial(f.ends.loss_derivative, f.loss, targets=targets)
        images = self._sample.own.load(span)
        recorded = self._second.record(self._weights, images, derivative_of, self._gradient_sum)
        return self._to_keep(*recorded)

    def _linearise_sample(self) -> list[Linearised | None]:
        if self._gradient is not None or not self._passes.folding.bends:
            return super()._linearise_sample()
        try:
            self._gradient_sum = self._passes.new_sum()
            kept = super()._linearise_sample()
            if self._layout.keep == "nothing":
                for span in progress.through(self._spans()):
                    self._device.run(lambda span: self._linearise(span).outputs, span)
            self._gradient = self._device.finish_sum(self._gradient_sum)
        finally:
            self._gradient_sum = None
        return kept

    def _summed(self, v: Array, with_gauss_newton: bool = True) -> Array:
        """The product, summed over all ranks' images and without the penalty."""
        f, passes = self._f, self._passes
        direction = passes.direction(self._theta, v)

        def add_chunk(span: slice, point: Linearised, total: GradientSum) -> None:
            def curvature_of(tangent: Array) -> Array:
                if not with_gauss_newton:
                    return f.algebra.zeros(len(tangent), f.net.classes)
                targets = self._sample.targets.take(span)
                return f.ends.loss_curvature(f.loss, point.outputs, targets, tangent)

            self._second.product(self._weights, point.tape, direction, curvature_of, total)

        def sweep() -> Array:
            total = passes.new_sum()
            self._each_chunk(partial(add_chunk, total=total))
            product = passes.finish_sum(self._theta, total)
            if passes.folding.bends:
                bend = passes.folding.bend(self._theta, self._gradient, v)
                f.algebra.combine(1.0, product, 1.0, bend, product)
            return product

        return f.ranks.sum(self._within_memory(sweep))

    def _times(self, v: Array) -> Array:
        with self._device.phase("product"):
            return self._f.penalty.mean_product(self._summed(v), self._sample.images, v)

    def _cheap_diagonal(self, products: int) -> Array | None:
        is_bent = len(_bent_entries(self._f.net, self._first))
        return None if is_bent else super()._cheap_diagonal(products)

    def diagonal(
        self, probes: int | None = None, *, seed: int | None = 0, verbose: bool = False
    ) -> Array:
        """The exact diagonal, laid out as θ is.

        It is G's wherever the outputs are piecewise linear in an entry, as in any network of ReLUs
        that shares no weights. Each other entry takes one product. With `probes`, what those add to
        G's is estimated without bias from so many products with random signs.
        """
        f = self._f
        entries = _bent_entries(f.net, self._first)
        products = len(entries)
        if probes is not None:
            products = min(products, checks.integer("probes", probes, 1))
        elif products > _MANY_PRODUCTS:
            warnings.warn(
                f"the exact diagonal of this Hessian takes {products:,} products, one for each "
                "weight that is shared or lies before a smooth layer; diagonal(probes=100) "
                "estimates it",
                RuntimeWarning,
                stacklevel=2,
            )
        is_exact, rng = products == len(entries), self._rng(seed)
        share = 1 / (self._sample.images * (1 if is_exact else products))
        with self._job("finding the diagonal", verbose, products):
            with progress.uncounted():
                result = super().diagonal()
            with self._holding("the diagonal", 3 * f.net.size), self._device.phase("product"):
                for count in range(products):
                    signs = np.zeros(f.net.size, self.dtype)
                    if is_exact:
                        signs[entries[count]] = 1
                    else:
                        signs[entries] = rng.choice([-1, 1], len(entries))
                    probe = self._device.asarray(signs)
                    with progress.counted_as(1):
                        product = self._summed(probe, with_gauss_newton=False)
                    f.algebra.update(_add_product, result, product, probe, share)
        return result
