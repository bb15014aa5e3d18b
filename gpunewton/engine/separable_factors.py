"""Kronecker factors where a long patch's A is split once more: into its taps and its channels.

The patches' covariance is taken as T ⊗ C / u. T is between the taps, as a mean over the channels; C
is between the channels, as a mean over the taps; and u is the mean diagonal of each. With 3x3
filters, that is a ninth of the work in a step, and next to none in an inversion.

The mean patch stands for the bias's row of A. Where the bias cannot move, it stays in T and C.
"""

from __future__ import annotations

from ..backends.algebra import TINY, Damping, InverseBlock
from ..nn.nodes import Node
from ..support.arrays import Array
from ..support.formulas import Number, Rule, Tally, Vector, maximum, sqrt
from .function import BatchFunction
from .kronecker import LEAST_DAMPING, PatchFactors, block_spans
from .moments import Cuts, Gram, Moments
from .source import Source

_LONGEST_WHOLE = 512  # of a patch, up to which all of A costs little beside a step
_TAKEN_OFF = 0.999  # of the mean's square, so that rounding leaves no negative variance


def _taps(node: Node) -> int:
    return node.depth // node.weight_shape[-1]


def _is_split(node: Node) -> bool:
    return node.has_factors and node.depth > _LONGEST_WHOLE and _taps(node) > 1


@Rule
def times_damped_unit(
    values: Vector, unit: Tally, partner: Tally, damping: Number
) -> tuple[Vector, ...]:
    """T and C each have A's shift, so u has it too."""
    shift = sqrt(damping * maximum(unit, TINY) / maximum(partner, TINY))
    return (values * (unit + shift + TINY),)


class _SeparableMoments(Moments):
    """A split node's squares of A are the blocks of C, and then T. Its mean patch comes last."""

    def start(self) -> None:
        super().start()
        for node in filter(_is_split, self.nodes):
            self.sums[node].append(self._algebra.zeros(1, node.depth))

    def _grams_of_patches(self, node: Node, patches: Array, scale: float) -> list[Gram]:
        if not _is_split(node):
            return super()._grams_of_patches(node, patches, scale)
        algebra = self._algebra
        *of_channels, _ = self._cuts[node][0]
        sums = self.sums[node]
        rows = algebra.copy(self._columns(node, patches, scale)[:, :-1])
        ones = algebra.ones(len(rows))[None]
        algebra.matmul(ones, rows, sums[-1], scale, add=True)
        stack = rows.reshape(len(rows), _taps(node), -1)
        _, taps, channels = stack.shape
        of_taps = algebra.matmul(stack, stack.transpose(0, 2, 1)).reshape(len(rows), -1)
        total = sums[len(of_channels)].reshape(1, -1)
        algebra.matmul(ones, of_taps, total, scale / channels, add=True)
        pixels = rows.reshape(-1, channels)
        pairs = zip(of_channels, sums, strict=False)
        return [(pixels[:, span], square, scale / taps) for span, square in pairs]


class SeparableFactors(PatchFactors):
    _collector = _SeparableMoments

    @staticmethod
    def cuts(node: Node) -> Cuts:
        of_patches, of_responses = PatchFactors.cuts(node)
        if _is_split(node):
            channels = node.weight_shape[-1]
            of_patches = [*block_spans(channels), slice(channels, channels + _taps(node))]
        return of_patches, of_responses

    def __init__(self, f: BatchFunction, source: Source, arrays: dict[str, Array]) -> None:
        super().__init__(f, source, arrays)
        self._split = list(filter(_is_split, self._factors))
        self._means: dict[Node, tuple[Array, Array]] = {}  # of the patches, and A⁻¹ times it
        for node in self._split:
            mean = self._array(f"mean.{node.name}", 1, node.depth)
            self._moments[node].append(mean)
            if all(self._moving(node)):
                self._means[node] = mean, self._array(f"{node.name}.A.mean", 1, node.depth)

    def _patch_inverses(self, node: Node) -> list[InverseBlock]:
        """C⁻¹ for each tap, and 1 for the bias. `_solve_factored` does the rest."""
        blocks = super()._patch_inverses(node)
        if not _is_split(node):
            return blocks
        repeated = [
            InverseBlock(slice(first + span.start, first + span.stop), inverse)
            for first in range(0, node.depth, node.weight_shape[-1])
            for span, inverse in blocks[:-1]
        ]
        one = self._f.algebra.copy(self._f.algebra.ones(1)[None])
        return [*repeated, InverseBlock(slice(node.depth, node.depth + 1), one)]

    def _covariances(self, node: Node) -> list[Array]:
        """The blocks of C, and then T."""
        algebra = self._f.algebra
        factor = self._factors[node][0]
        if node not in self._means:
            return factor.squares
        *of_channels, of_taps = map(algebra.copy, factor.squares)
        mean = self._means[node][0].reshape(len(of_taps), -1)
        taps, channels = mean.shape
        algebra.matmul(mean, mean.T, of_taps, -_TAKEN_OFF / channels, add=True)
        for square, (span, _) in zip(of_channels, factor.blocks, strict=False):
            algebra.matmul(mean[:, span].T, mean[:, span], square, -_TAKEN_OFF / taps, add=True)
        return [*of_channels, of_taps]

    def _patch_dampings(self, node: Node, means: Array, damping: float) -> list[Damping]:
        if not _is_split(node):
            return super()._patch_dampings(node, means, damping)
        squares = self._covariances(node)
        self._f.algebra.add_dot(means[0], squares[-1].diagonal(), scale=1 / _taps(node))
        least = LEAST_DAMPING * node.depth
        pairs = zip(squares, self._factors[node][0].blocks, strict=True)
        return [
            Damping(each, means[0], means[1], damping, least, block.inverse)
            for each, block in pairs
        ]

    def _finish_inverse(self, node: Node, jobs: list[Damping]) -> None:
        if not _is_split(node):
            return
        algebra = self._f.algebra
        _, unit, partner, damping, _, of_taps = jobs[-1]
        algebra.update(times_damped_unit, of_taps.reshape(-1), unit, partner, damping)
        if node in self._means:
            mean, solved = (each.reshape(len(of_taps), -1) for each in self._means[node])
            mixed = algebra.matmul(of_taps, mean)
            for span, inverse in self._factors[node][0].blocks[:-1]:
                algebra.matmul(mixed[:, span], inverse, solved[:, span])

    def _solve_factored(self, vector: Array) -> Array:
        algebra = self._f.algebra
        result = super()._solve_factored(vector)
        for node in self._split:
            step, shift = node.split(result)
            of_taps = self._factors[node][0].blocks[-1].inverse
            stack = step.reshape(len(step), len(of_taps), -1)
            for_each_filter = algebra.xp.broadcast_to(of_taps, (len(step), *of_taps.shape))
            algebra.matmul(for_each_filter, algebra.copy(step).reshape(stack.shape), stack)
            if node in self._means:
                mean, solved = self._means[node]
                algebra.subtract_outer(step, shift, solved[0])
                algebra.matmul(step, mean.T, shift[:, None], -1.0, add=True)
        return result
