"""Kronecker factors for large pretrained layers: over channels only, about the mean patch.

A layer's [W b] is preconditioned as S⁻¹ (W - b·meanᵀ) (I ⊗ A⁻¹), and the bias then undoes what the
step does to the mean patch. Taking off the mean is what batch normalisation did while the network
was first trained. Damping is in units of each factor's mean eigenvalue, so it does not depend on
the scale that folding left a layer in.
"""

from __future__ import annotations

from ..nn.nodes import Affine
from ..support.arrays import Array
from .kronecker import Factor, Factors
from .training_set import TrainingSet


class ChannelFactors(Factors):
    sampled_images = 32

    @staticmethod
    def sizes(node: Affine) -> tuple[int, int]:
        return node.channels, node.filters

    def __init__(self, f: TrainingSet, arrays: dict[str, Array]) -> None:
        super().__init__(f, arrays)
        self._means: list[Array] = [
            arrays.setdefault(f"mean.{node.name}", f.algebra.zeros(1, node.depth))
            for node in self._nodes
        ]

    @staticmethod
    def _centre(node: Affine) -> slice:
        """The tap that A is taken from; it meets the least padding."""
        start = (node.size // 2 * node.size + node.size // 2) * node.channels
        return slice(start, start + node.channels)

    def _moments(self) -> list[Array]:
        return [*super()._moments(), *self._means]

    def _add_patches(self, layer: int, patches: Array, scale: float, sums: list[Array]) -> Array:
        node, algebra = self._nodes[layer], self._f.algebra
        mean = sums[layer - len(self._nodes)]
        algebra.matmul(algebra.ones(len(patches))[None], patches[:, :-1], mean, scale, add=True)
        return patches[:, self._centre(node)]

    def _invert(self, damping: float) -> None:
        algebra, jobs = self._f.algebra, []
        for node, mean, pair in zip(self._nodes, self._means, self.factors, strict=True):
            for factor, unit in zip(pair, algebra.tallies(2), strict=True):
                for square, block in zip(factor.squares, factor.blocks, strict=True):
                    if factor is pair[0]:
                        centre, square = (
                            mean[:, self._centre(node)][:, block.span],
                            algebra.copy(square),
                        )
                        # Rounding must not leave a constant input a negative variance.
                        algebra.matmul(centre.T, centre, square, -0.999, add=True)
                    algebra.add_dot(unit, square.diagonal(), scale=1 / factor.size)
                    jobs.append((square, unit, unit, 0.0, max(damping, 1e-3), block.inverse))
        self._each(lambda own: algebra.damped_inverse(*own), jobs)

    def _solve_layer(
        self, node: Affine, mean: Array, pair: tuple[Factor, Factor], vector: Array, result: Array
    ) -> None:
        algebra, (weights, bias), (step, shift) = (
            self._f.algebra,
            node.split(vector),
            node.split(result),
        )
        half = algebra.empty(node.filters, node.depth)
        for rows, inverse in pair[1].blocks:
            algebra.matmul(inverse, weights[rows], half[rows])
            algebra.matmul(inverse, bias[rows, None], shift[rows, None])
        algebra.subtract_outer(half, shift, mean[0])
        for columns, inverse in pair[0].blocks:
            algebra.matmul(
                half.reshape(-1, node.channels)[:, columns],
                inverse,
                step.reshape(-1, node.channels)[:, columns],
            )
        algebra.matmul(step, mean.T, shift[:, None], -1.0, add=True)

    def solve(self, vector: Array) -> Array:
        algebra = self._f.algebra
        result = (algebra.zeros if self._f.first_trained else algebra.empty)(len(vector))
        for own in zip(self._nodes, self._means, self.factors, strict=True):
            self._solve_layer(*own, vector, result)
        return result
