"""The solvers' preconditioner: the Gauss-Newton matrix of the folded weights, as one Kronecker
product A ⊗ S a layer (Martens and Grosse 2015; Grosse and Martens 2016).

A node with no such factors, such as a norm, has the diagonal of its block in their place.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..backends.algebra import TINY, Damping, InverseBlock, Inverses
from ..nn.nodes import Node
from ..support.arrays import Array, even_part, spans
from ..support.formulas import Number, Rule, Tally, Vector, sqrt
from .function import BatchFunction
from .image_parts import read
from .moments import Cuts, Moments, together
from .passes import Passes
from .source import Source

SAMPLED_PATCHES = 2048  # for one estimate, in each layer
MAX_BLOCK = 1200  # a larger factor keeps only its diagonal blocks, as inverting costs size³

# Of a factor's trace. It outweighs the negative eigenvalues that float32 rounding leaves in a
# singular factor, and bounds the step along directions that the sample did not see.
LEAST_DAMPING = 5e-7


class Factor(NamedTuple):
    """A or S: squares on its diagonal, and their damped inverses."""

    size: int
    squares: list[Array]
    blocks: list[InverseBlock]


def block_spans(size: int) -> list[slice]:
    return spans(size, even_part(size, MAX_BLOCK))


def _draws(node: Node, images: int) -> int:
    return min(node.positions, math.ceil(SAMPLED_PATCHES / images))


@Rule
def invert_diagonal(
    inverse: Vector, diagonal: Vector, mean: Tally, damping: Number, share: Number
) -> tuple[Vector, ...]:
    """The root is damped, as each of two Kronecker factors is."""
    root = sqrt(diagonal) + sqrt(damping)
    return (1 / (root * root + (share * mean + TINY)),)


@Rule
def multiply(result: Vector, left: Vector, right: Vector) -> tuple[Vector, ...]:
    return (left * right,)


class Factors(ABC):
    """Two factors a layer, estimated from a sample of images and positions.

    Their arrays are kept in `arrays`, by the names that a checkpoint has, and change in place.
    """

    sampled_images = 128  # for one estimate
    _collector = Moments

    @staticmethod
    @abstractmethod
    def cuts(node: Node) -> Cuts: ...

    @classmethod
    def memory(cls, passes: Passes, real: int, images: int, saved: bool) -> tuple[int, int]:
        """The bytes that are held all the while, and that an estimate takes for each image of a
        chunk."""
        weighted = [each.node for each in passes.weighted]
        nodes = [node for node in weighted if node.has_factors]
        diagonal = sum(node.parameter_count for node in weighted if not node.has_factors)
        images = min(images, cls.sampled_images)
        sides = [span.stop - span.start for n in nodes for own in cls.cuts(n) for span in own]
        values = sum(side**2 for side in sides) + diagonal
        held = (5 if saved else 3) * real * values + 4 * 8 * max(sides, default=0) ** 2
        sampled = sum(_draws(n, images) * (n.depth + 1 + n.out_channels) for n in nodes)
        return held, 2 * real * (sampled + diagonal)

    def __init__(self, f: BatchFunction, source: Source, arrays: dict[str, Array]) -> None:
        self._f = f
        self._source = source
        self._arrays = arrays
        self._is_new = not any(name.startswith("factor.") for name in arrays)
        self._factors: dict[Node, tuple[Factor, Factor]] = {}
        self._diagonals: dict[Node, Array] = {}  # their inverses
        self._moments: dict[Node, list[Array]] = {}  # as the collector has them
        for node in (each.node for each in f.passes.weighted):
            if node.has_factors:
                of_patches, of_responses = self.cuts(node)
                patches = self._factor(f"{node.name}.A", of_patches)
                responses = self._factor(f"{node.name}.S", of_responses)
                self._factors[node] = patches, responses
                self._moments[node] = patches.squares + responses.squares
            else:
                self._diagonals[node] = self._array(f"{node.name}.D", node.parameter_count)
                self._moments[node] = [self._array(f"factor.{node.name}.D", node.parameter_count)]

    def _array(self, name: str, *shape: int) -> Array:
        if name not in self._arrays:
            self._arrays[name] = self._f.algebra.zeros(*shape)
        return self._arrays[name]

    def _factor(self, name: str, cuts: list[slice]) -> Factor:
        factor = Factor(cuts[-1].stop, [], [])
        for span in cuts:
            side = span.stop - span.start
            factor.squares.append(self._array(f"factor.{name}.{span.start}", side, side))
            factor.blocks.append(
                InverseBlock(span, self._array(f"{name}.{span.start}", side, side))
            )
        return factor

    def _moving(self, node: Node) -> tuple[bool, bool]:
        """Whether its folded weight can follow a step, and whether its folded bias can."""
        fold = self._f.passes.folding.folds[node]
        return fold.trains_weight, fold.trains_bias or fold.trains_shift

    @abstractmethod
    def _solve_factored(self, vector: Array) -> Array:
        """The parts of the other trained nodes may hold anything."""

    @abstractmethod
    def _invert(self, damping: float) -> None:
        """It leaves the factors undamped, so damping is never added twice."""

    def solve(self, theta: Array, vector: Array) -> Array:
        """The damped matrix's inverse, times a vector like θ."""
        algebra, folding = self._f.algebra, self._f.passes.folding
        vector = folding.fold_gradient(theta, vector)
        result = self._solve_factored(vector) if self._factors else algebra.zeros(len(vector))
        for node, inverse in self._diagonals.items():
            algebra.update(multiply, node.part_of(result), node.part_of(vector), inverse)
        return folding.unfold_step(theta, result)

    def refresh(
        self, theta: Array, rng: np.random.Generator, damping: float, memory: float = 0.0
    ) -> None:
        """Blends in a new estimate, where `memory` is the weight of the old, and inverts."""
        with self._f.device.phase("factors"):
            self._blend(self._estimate(theta, rng), 0.0 if self._is_new else memory)
            self._is_new = False
            self._invert(damping)

    def _blend(self, estimate: dict[Node, list[Array]], memory: float) -> None:
        for node, moments in self._moments.items():
            for old, new in zip(moments, estimate[node], strict=True):
                self._f.algebra.combine(1 - memory, self._f.ranks.sum(new), memory, old, old)

    def _estimate(self, theta: Array, rng: np.random.Generator) -> dict[Node, list[Array]]:
        """From one random cotangent an image. All ranks draw the same numbers."""
        f = self._f
        sample, own, weights = self._source.draw(self.sampled_images, rng)
        images = sample.images
        noise = rng.choice([-1.0, 1.0], (images, f.net.classes))[own]
        if weights is not None:
            noise *= np.sqrt(weights[:, None])
        positions = {
            node: rng.integers(node.positions, size=(images, _draws(node, images)))[own]
            for node in self._factors
        }

        def seed(outputs: Array, span: slice) -> Array:
            targets = sample.targets.take(span)
            return f.ends.loss_root(f.loss, outputs, targets, f.device.asarray(noise[span]))

        moments = self._collector(f, self._moments, images, self.cuts, positions)
        read(f, f.passes.weights(theta), sample.own, [moments], seed, "factors")
        return moments.finish()

    def _invert_diagonals(self, damping: float, share: float, least: Array = None) -> None:
        """With that share of the mean entry, and of the one value in `least`, added too."""
        algebra = self._f.algebra
        for node, inverse in self._diagonals.items():
            (values,), (mean,) = self._moments[node], algebra.tallies(1)
            if least is not None:
                algebra.add_dot(mean, least)
            algebra.add_dot(mean, values, scale=1 / len(values))
            algebra.update(invert_diagonal, inverse, values, mean, damping, share)

    def _invert_all(self, jobs: list[Damping]) -> None:
        for part in together(self._f, sorted(jobs, key=lambda job: -len(job.factor))):
            self._f.algebra.damped_inverses(part)


class PatchFactors(Factors):
    @staticmethod
    def cuts(node: Node) -> Cuts:
        return block_spans(node.depth + 1), block_spans(node.out_channels)

    def __init__(self, f: BatchFunction, source: Source, arrays: dict[str, Array]) -> None:
        super().__init__(f, source, arrays)
        inverses = [
            Inverses(node, self._patch_inverses(node), responses.blocks)
            for node, (_, responses) in self._factors.items()
        ]
        inverses.sort(key=lambda own: own.node.offset)
        if inverses:
            self._solve = f.algebra.kronecker_solver(inverses)

    def _patch_inverses(self, node: Node) -> list[InverseBlock]:
        return self._factors[node][0].blocks

    def _solve_factored(self, vector: Array) -> Array:
        return self._solve(vector)

    def _damping_shares(self, node: Node) -> tuple[float, float]:
        """For A and for S."""
        return 1.0, 1.0

    def _dampings(
        self, factor: Factor, own: Array, partner: Array, damping: float
    ) -> list[Damping]:
        """It adds the factor's mean diagonal to the tally `own`."""
        for square in factor.squares:
            self._f.algebra.add_dot(own, square.diagonal(), scale=1 / factor.size)
        least = LEAST_DAMPING * factor.size
        pairs = zip(factor.squares, factor.blocks, strict=True)
        return [Damping(each, own, partner, damping, least, block.inverse) for each, block in pairs]

    def _patch_dampings(self, node: Node, means: Array, damping: float) -> list[Damping]:
        """`means` are the tallies of A and of S."""
        factor = self._factors[node][0]
        if not all(self._moving(node)):
            # Coupled, the step of one would count on the other to undo it for the mean patch.
            last = factor.squares[-1]
            last[-1, :-1] = last[:-1, -1] = 0
        return self._dampings(factor, means[0], means[1], damping)

    def _finish_inverse(self, node: Node, jobs: list[Damping]) -> None:
        """Of A, once those jobs are done."""

    def _invert(self, damping: float) -> None:
        """A + π·√damping·I and S + √damping/π·I, where π balances their scales."""
        self._invert_diagonals(damping, LEAST_DAMPING)
        of_patches, jobs = {}, []
        for node, (_, responses) in self._factors.items():
            means = self._f.algebra.tallies(2)
            for_patches, for_responses = (damping * each for each in self._damping_shares(node))
            of_patches[node] = self._patch_dampings(node, means, for_patches)
            jobs += of_patches[node] + self._dampings(responses, means[1], means[0], for_responses)
        self._invert_all(jobs)
        for node, own in of_patches.items():
            self._finish_inverse(node, own)
