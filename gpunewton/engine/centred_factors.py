"""Kronecker factors for large pretrained layers: of the patches, only their mean and variance.

A layer's [W b] is preconditioned as S⁻¹ (W - b·meanᵀ) / variance, and the bias then undoes what the
step does to the mean patch. Taking off the mean is what batch normalisation did while the network
was first trained. Damping is in units of S's mean eigenvalue, so it does not depend on the scale
that folding left a layer in.
"""

from __future__ import annotations

from ..nn.nodes import Affine
from ..support.arrays import Array
from .kronecker import Factors
from .training_set import TrainingSet

_LEAST_DAMPING = 1e-3


class CentredFactors(Factors):
    """A is one number: a patch's mean squared length."""

    sampled_images = 32

    @staticmethod
    def sizes(node: Affine) -> tuple[int, int]:
        return 1, node.filters

    def __init__(self, f: TrainingSet, arrays: dict[str, Array]) -> None:
        super().__init__(f, arrays)
        self._means: list[Array] = [
            arrays.setdefault(f"mean.{node.name}", f.algebra.zeros(1, node.depth))
            for node in self._nodes
        ]

    def _moments(self) -> list[Array]:
        return [*super()._moments(), *self._means]

    def _add_patches(self, layer: int, patches: Array, scale: float, sums: list[Array]) -> Array:
        algebra, mean = self._f.algebra, sums[layer - len(self._nodes)]
        algebra.matmul(algebra.ones(len(patches))[None], patches[:, :-1], mean, scale, add=True)
        return patches.reshape(-1, 1)

    def _invert(self, damping: float) -> None:
        algebra, jobs = self._f.algebra, []
        for node, mean, (patches, responses) in zip(
            self._nodes, self._means, self.factors, strict=True
        ):
            variance, (unit, zero) = (
                algebra.combine(1 / node.depth, patches.squares[0]),
                algebra.tallies(2),
            )
            # Not quite all of it, so that rounding cannot leave a constant input a negative
            # variance.
            algebra.matmul(mean, mean.T, variance, -0.999 / node.depth, add=True)
            for square, block in zip(responses.squares, responses.blocks, strict=True):
                scaled = algebra.matmul(square.reshape(-1, 1), variance).reshape(square.shape)
                algebra.add_dot(unit, scaled.diagonal(), scale=1 / responses.size)
                jobs.append((scaled, unit, zero, 0.0, max(damping, _LEAST_DAMPING), block.inverse))
        self._each(lambda own: algebra.damped_inverse(*own), jobs)

    def solve(self, vector: Array) -> Array:
        algebra = self._f.algebra
        result = (algebra.zeros if self._f.first_trained else algebra.empty)(len(vector))
        for node, mean, (_, responses) in zip(self._nodes, self._means, self.factors, strict=True):
            (weights, bias), (step, shift) = node.split(vector), node.split(result)
            for rows, inverse in responses.blocks:
                algebra.matmul(inverse, weights[rows], step[rows])
                algebra.matmul(inverse, bias[rows, None], shift[rows, None])
            algebra.subtract_outer(step, shift, mean[0])
            algebra.matmul(step, mean.T, shift[:, None], -1.0, add=True)
        return result
