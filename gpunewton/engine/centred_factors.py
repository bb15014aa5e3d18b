"""Kronecker factors for large pretrained layers: of the patches, only their mean and variance.

A layer's [W b] is preconditioned as S⁻¹ (W - b·meanᵀ) / variance, and the bias then undoes what the
step does to the mean patch. Taking off the mean is what batch normalisation did while the network
was first trained. Damping is in units of S's mean eigenvalue, so it does not depend on the scale
that folding left a layer in.

Where the bias cannot move, the mean stays in: A is variance·I + mean·meanᵀ.
"""

from __future__ import annotations

from ..backends.algebra import Damping
from ..nn.nodes import Node
from ..support.arrays import Array
from ..support.formulas import Rule, Tally, Vector, where
from .function import BatchFunction
from .kronecker import Factors, block_spans
from .moments import Cuts, Moments
from .source import Source

_LEAST_DAMPING = 1e-3
# As shares of the hidden layers' mean unit. Those of trained ResNets go down to about 1e-4.
_DORMANT_UNIT = 1e-7
_WAKING_UNIT = 0.1
# Of the mean's square. Not all, so that rounding leaves a constant input no negative variance.
_TAKEN_OFF = 0.999


@Rule
def notice_dormancy(
    is_waking: Vector, least: Vector, unit: Tally, mean: Tally
) -> tuple[Vector, ...]:
    is_waking = where(unit < _DORMANT_UNIT * mean, 1.0, is_waking)
    return is_waking, _WAKING_UNIT * mean * is_waking


@Rule
def divide(values: Vector, divisor: Tally) -> tuple[Vector, ...]:
    return (values / divisor,)


class _CentredMoments(Moments):
    """A is one number, a patch's mean squared length. The mean patch follows the squares."""

    def start(self) -> None:
        super().start()
        for node in self._cuts:
            self.sums[node].append(self._algebra.zeros(1, node.depth))

    def _columns(self, node: Node, patches: Array, scale: float) -> Array:
        rows = super()._columns(node, patches, scale)
        ones = self._algebra.ones(len(rows))[None]
        self._algebra.matmul(ones, rows[:, :-1], self.sums[node][-1], scale, add=True)
        return rows.reshape(-1, 1)


class CentredFactors(Factors):
    sampled_images = 32
    _collector = _CentredMoments

    @staticmethod
    def cuts(node: Node) -> Cuts:
        return block_spans(1), block_spans(node.out_channels)

    def __init__(self, f: BatchFunction, source: Source, arrays: dict[str, Array]) -> None:
        super().__init__(f, source, arrays)
        self._is_waking = self._array("waking", 1)  # 0 or 1
        for node in self._factors:
            self._moments[node].append(self._array(f"mean.{node.name}", 1, node.depth))

    def _scaled_squares(self, node: Node) -> list[Array]:
        """The blocks of S, times the variance of the patches."""
        algebra = self._f.algebra
        length2, *squares, mean = self._moments[node]
        variance = algebra.combine(1 / node.depth, length2)
        algebra.matmul(mean, mean.T, variance, -_TAKEN_OFF / node.depth, add=True)
        return [
            algebra.matmul(square.reshape(-1, 1), variance).reshape(square.shape)
            for square in squares
        ]

    def _least_unit(self, scaled: list[list[Array]], units: Array) -> Array:
        """Behind a gain of zero or a tiny layer scale, a layer has next to no curvature, and gains
        it faster than the factors follow. In such a network no layer's unit may be small.

        It is a vector of one value, so that nothing waits for the device.
        """
        algebra = self._f.algebra
        output_layer = self._f.passes.operations[-1].node
        hidden = sum(node != output_layer for node in self._factors)
        (mean,) = algebra.tallies(1)
        for squares in scaled[:hidden]:
            self._add_unit(mean, squares, 1 / hidden)
        least = algebra.zeros(1)
        for unit in units[:hidden]:
            algebra.update(notice_dormancy, self._is_waking, least, unit, mean)
        return least

    def _add_unit(self, tally: Array, squares: list[Array], scale: float = 1.0) -> None:
        """The mean eigenvalue of a factor with these blocks."""
        for square in squares:
            self._f.algebra.add_dot(tally, square.diagonal(), scale=scale / sum(map(len, squares)))

    def _invert(self, damping: float) -> None:
        algebra = self._f.algebra
        share = max(damping, _LEAST_DAMPING)
        scaled = list(map(self._scaled_squares, self._factors))
        units = algebra.tallies(len(scaled))
        for unit, squares in zip(units, scaled, strict=True):
            self._add_unit(unit, squares)
        least = self._least_unit(scaled, units)
        self._invert_diagonals(0.0, share, least)
        (zero,) = algebra.tallies(1)
        jobs = []
        for unit, squares, (_, responses) in zip(
            units, scaled, self._factors.values(), strict=True
        ):
            algebra.add_dot(unit, least)
            for square, block in zip(squares, responses.blocks, strict=True):
                jobs.append(Damping(square, unit, zero, 0.0, share, block.inverse))
        self._invert_all(jobs)

    def _solve_factored(self, vector: Array) -> Array:
        algebra = self._f.algebra
        result = (algebra.zeros if self._f.first_trained else algebra.empty)(len(vector))
        for node, (_, responses) in self._factors.items():
            (weights, bias), (step, shift) = node.split(vector), node.split(result)
            for rows, inverse in responses.blocks:
                algebra.matmul(inverse, weights[rows], step[rows])
                algebra.matmul(inverse, bias[rows, None], shift[rows, None])
            length2, *_, mean = self._moments[node]
            moves_weight, moves_bias = self._moving(node)
            if moves_weight and moves_bias:
                algebra.subtract_outer(step, shift, mean[0])
                algebra.matmul(step, mean.T, shift[:, None], -1.0, add=True)
            elif moves_weight:
                # By Sherman and Morrison's formula.
                (along_mean,) = algebra.tallies(1)  # A's eigenvalue
                algebra.add_dot(along_mean, length2[0], scale=1 / node.depth)
                algebra.add_dot(along_mean, mean[0], mean[0], 1 - _TAKEN_OFF / node.depth)
                excess = algebra.matmul(step, mean.T)[:, 0]
                algebra.update(divide, excess, along_mean)
                algebra.subtract_outer(step, excess, mean[0])
        return result
