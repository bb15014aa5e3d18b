"""The Gauss-Newton matrix as one Kronecker product a layer, A ⊗ S (Martens and Grosse 2015; Grosse
and Martens 2016).

A is the mean of patch·patchᵀ, with a 1 appended for the bias. S is the mean over images of the sum
over positions of δ·δᵀ, where δ is a random cotangent of covariance B carried back to the layer.

A node with no such factors, such as a norm, has the diagonal of its block in their place.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..backends.algebra import Block, Damping, Inverses
from ..nn.nodes import Node
from ..support import progress
from ..support.arrays import Array, even_part, spans
from .diagonal import Diagonal
from .passes import Passes
from .training_set import TrainingSet

SAMPLED_PATCHES = 2048  # for one estimate, in each layer
MAX_BLOCK = 1200  # a larger factor keeps only its diagonal blocks, as inverting costs size³

# Of a factor's trace. It outweighs the negative eigenvalues that float32 rounding leaves in a
# singular factor, and bounds the step along directions that the sample did not see.
_LEAST_DAMPING = 5e-7


class Factor(NamedTuple):
    """A or S: squares on its diagonal, and their damped inverses."""

    size: int
    squares: list[Array]
    blocks: list[Block]


def block_spans(size: int) -> list[slice]:
    return spans(size, even_part(size, MAX_BLOCK))


def _draws(node: Node, images: int) -> int:
    return min(node.positions, math.ceil(SAMPLED_PATCHES / images))


class Factors(ABC):
    """Two factors a layer, estimated from a sample.

    Their arrays are kept in `arrays`, by the names that a checkpoint has, and change in place.
    """

    sampled_images = 128  # for one estimate

    @staticmethod
    @abstractmethod
    def sizes(node: Node) -> tuple[int, int]: ...

    @classmethod
    def memory(cls, passes: Passes, real: int, images: int, saved: bool) -> tuple[int, int]:
        """The bytes that are held all the while, and that an estimate takes for each image of a
        chunk."""
        nodes = [each.node for each in passes.weighted if each.node.has_factors]
        diagonal = sum(
            each.node.parameter_count for each in passes.weighted if not each.node.has_factors
        )
        images = min(images, cls.sampled_images)
        sides = [
            span.stop - span.start
            for n in nodes
            for size in cls.sizes(n)
            for span in block_spans(size)
        ]
        values = sum(side**2 for side in sides) + diagonal
        held = (5 if saved else 3) * real * values + 4 * 8 * max(sides) ** 2
        sampled = sum(_draws(n, images) * (n.depth + 1 + n.out_channels) for n in nodes)
        return held, 2 * real * (sampled + diagonal)

    def __init__(self, f: TrainingSet, arrays: dict[str, Array]) -> None:
        self._f = f
        weighted = [each.node for each in f.passes.weighted]
        self._nodes = [node for node in weighted if node.has_factors]
        self._is_new = f"factor.{self._nodes[0].name}.A.0" not in arrays
        self._diagonals = [
            Diagonal(node, arrays, f.algebra) for node in weighted if not node.has_factors
        ]

        def square(name: str, span: slice) -> Array:
            if name not in arrays:
                arrays[name] = f.algebra.zeros(*(span.stop - span.start,) * 2)
            return arrays[name]

        def factor(name: str, size: int) -> Factor:
            own = [(f"{name}.{span.start}", span) for span in block_spans(size)]
            squares = [square(f"factor.{key}", span) for key, span in own]
            return Factor(size, squares, [Block(span, square(key, span)) for key, span in own])

        self.factors = [
            (
                factor(f"{node.name}.A", self.sizes(node)[0]),
                factor(f"{node.name}.S", node.out_channels),
            )
            for node in self._nodes
        ]

    @abstractmethod
    def _solve_factored(self, vector: Array) -> Array:
        """The parts of the other trained nodes may hold anything."""

    @abstractmethod
    def _invert(self, damping: float) -> None:
        """It leaves the factors as they are, so damping is never added twice."""

    def solve(self, theta: Array, vector: Array) -> Array:
        """The damped matrix's inverse, times the vector. The factors are of the folded weights."""
        folding = self._f.passes.folding
        vector = folding.fold_gradient(theta, vector)
        result = self._solve_factored(vector)
        for diagonal in self._diagonals:
            diagonal.solve(vector, result)
        return folding.unfold_step(theta, result)

    def _moments(self) -> list[Array]:
        """All that is a mean over the sample: the factors' squares, then the diagonals."""
        squares = [square for pair in self.factors for factor in pair for square in factor.squares]
        return squares + [diagonal.values for diagonal in self._diagonals]

    def _add_patches(self, layer: int, patches: Array, scale: float, sums: list[Array]) -> Array:
        """Adds to any further moments, and returns the columns that A is of."""
        return patches

    def refresh(
        self, theta: Array, rng: np.random.Generator, damping: float, memory: float = 0.0
    ) -> None:
        """Blends in a new estimate, where `memory` is the weight of the old, and inverts."""
        with self._f.device.phase("factors"):
            memory, self._is_new = 0.0 if self._is_new else memory, False
            for old, new in zip(self._moments(), self._estimate(theta, rng), strict=True):
                self._f.algebra.combine(1 - memory, self._f.ranks.sum(new), memory, old, old)
            self._invert(damping)

    def _estimate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        """Every moment, from a random sample of the images. All ranks draw the same numbers."""
        f, device = self._f, self._f.device
        sample = rng.choice(f.count, min(self.sampled_images, f.count), replace=False)
        own, rows = f.owns(sample), f.own_rows(sample)
        noise = rng.choice([-1.0, 1.0], (len(sample), f.net.classes))[own]
        if f.targets.weights is not None:
            noise *= np.sqrt(f.targets.weights[rows, None])
        positions = {
            node: rng.integers(node.positions, size=(len(sample), _draws(node, len(sample))))[own]
            for node in self._nodes
        }
        weights = f.passes.weights(theta)
        selection = f.batch_of(sample).own
        assert selection.targets
        targets = selection.targets

        def chunk_pass(span: slice) -> list[Any]:
            inputs = f.images.load(selection, span)
            outputs, tape = f.passes.record(weights, inputs, keep_choices=True)
            seed = f.ends.loss_root(
                f.loss, outputs, targets.take(span), device.asarray(noise[span])
            )
            found: dict[Node, tuple[Array, ...]] = {}
            for each, trace, cotangent in f.passes.carry_back(weights, tape, seed):
                if each.node.has_factors:
                    at = device.asarray(positions[each.node][span], np.int32)
                    patches = each.patches_at(trace, at)
                    found[each.node] = patches, each.responses_at(trace, cotangent, at)
                else:
                    found[each.node] = (each.image_gradients(trace, cotangent),)
            return [
                found[node] for node in (*self._nodes, *(each.node for each in self._diagonals))
            ]

        def add_chunk(samples: list[Any], sums: list[Array]) -> None:
            products = []
            squares = iter(sums)
            for layer, (node, pair) in enumerate(zip(self._nodes, self.factors, strict=True)):
                mean = 1 / (len(sample) * _draws(node, len(sample)))
                patches, responses = (
                    values.reshape(-1, values.shape[-1]) for values in samples[layer]
                )
                sides = (
                    (self._add_patches(layer, patches, mean, sums), mean),
                    (responses, mean * node.positions),
                )
                for factor, (values, scale) in zip(pair, sides, strict=True):
                    products += [
                        (values[:, block.span], next(squares), scale) for block in factor.blocks
                    ]
            for part in self._together(products):
                f.algebra.each(lambda own: f.algebra.add_gram(*own), part)
            for diagonal, (gradients,) in zip(
                self._diagonals, samples[len(self._nodes) :], strict=True
            ):
                diagonal.add_squares(gradients, next(squares), 1 / len(sample))

        def sweep(chunk: int) -> list[Array]:
            sums = [f.algebra.zeros(*moment.shape) for moment in self._moments()]
            for span in progress.through(spans(len(rows), chunk)):
                add_chunk(device.run(chunk_pass, span), sums)
            return sums

        return f.in_chunks("factors", len(rows), sweep)

    def _together(self, jobs: list[Any]) -> list[list[Any]]:
        """All side by side, unless a limit leaves no room for several sets of temporaries."""
        return [jobs] if self._f.memory.limit == math.inf else [[job] for job in jobs]

    def _invert_all(self, jobs: list[Damping]) -> None:
        for part in self._together(sorted(jobs, key=lambda job: -len(job.factor))):
            self._f.algebra.damped_inverses(part)


class PatchFactors(Factors):
    @staticmethod
    def sizes(node: Node) -> tuple[int, int]:
        return node.depth + 1, node.out_channels

    def __init__(self, f: TrainingSet, arrays: dict[str, Array]) -> None:
        super().__init__(f, arrays)
        inverses = [
            Inverses(node, a.blocks, s.blocks)
            for node, (a, s) in zip(self._nodes, self.factors, strict=True)
        ]
        self._solve = f.algebra.kronecker_solver(sorted(inverses, key=lambda own: own.node.offset))

    def _solve_factored(self, vector: Array) -> Array:
        return self._solve(vector)

    def _invert(self, damping: float) -> None:
        """A + π·√damping·I and S + √damping/π·I, where π balances their scales."""
        algebra = self._f.algebra
        for diagonal in self._diagonals:
            diagonal.invert(damping, _LEAST_DAMPING)
        jobs = []
        for pair in self.factors:
            means = algebra.tallies(2)
            for side, factor in enumerate(pair):
                for square, block in zip(factor.squares, factor.blocks, strict=True):
                    algebra.add_dot(means[side], square.diagonal(), scale=1 / factor.size)
                    least = _LEAST_DAMPING * factor.size
                    jobs.append(
                        Damping(square, means[side], means[1 - side], damping, least, block.inverse)
                    )
        self._invert_all(jobs)
