"""The Gauss-Newton matrix's diagonal and its Kronecker factors, with nothing drawn at random.

With B = L·Lᵀ, both are sums of squares over the columns of L, carried back through the network.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

from ..nn.nodes import Node
from ..support.arrays import Array, spans
from ..support.formulas import Rule, Vector
from .feed import Batch
from .image_parts import Chunk, chunks
from .kernel_moments import KernelGrams, KernelMoments, KernelSquares
from .training_set import TrainingSet

_BAND_SHARE = 1 / 256  # of a chunk's bytes, so that a band of gradients stays in cache
_MOST_BAND = 256  # images


@Rule
def add_square(total: Vector, values: Vector) -> tuple[Vector, ...]:
    return (total + values * values,)


class _Moment(ABC):
    """Of one node. `values` is the most that it holds."""

    values: int

    def __init__(self, f: TrainingSet, node: Node) -> None:
        self._algebra = f.algebra
        self.node = node

    @abstractmethod
    def start(self) -> None: ...

    def add_patches(self, patches: Array, roots: Array) -> None:  # noqa: B027
        """Once a chunk. `roots` are those of the images' weights, or None."""

    @abstractmethod
    def add(self, part: Array, patches: Array) -> None:
        """Once for each column of L."""

    @abstractmethod
    def sums(self) -> list[Array]: ...


class _Squares(_Moment):
    """Of each image's gradient, added up in a band of images side by side."""

    def __init__(self, f: TrainingSet, node: Node) -> None:
        super().__init__(f, node)
        room = min(f.device.chunk_bytes, f.memory.limit) * _BAND_SHARE / f.device.dtype.itemsize
        self._band = int(max(1, min(_MOST_BAND, room // node.parameter_count)))
        self.values = (2 * self._band + 2) * node.parameter_count

    def start(self) -> None:
        self._squares = self._algebra.zeros(self._band, self.node.parameter_count)

    def add(self, part: Array, patches: Array) -> None:
        algebra = self._algebra
        for band in spans(len(part), self._band):
            gradients = part[band]
            if patches is not None:
                gradients = algebra.matmul(gradients.transpose(0, 2, 1), patches[band])
            squares = self._squares[: len(gradients)]
            algebra.update(add_square, squares.reshape(-1), gradients.reshape(-1))

    def sums(self) -> list[Array]:
        total = self._algebra.matmul(self._algebra.ones(self._band)[None], self._squares)
        return [total.reshape(self.node.out_channels, -1) if self.node.has_factors else total[0]]


class _DenseSquares(_Moment):
    """At one position, the square of an outer product is the outer product of the squares."""

    def __init__(self, f: TrainingSet, node: Node) -> None:
        super().__init__(f, node)
        self.values = 2 * node.parameter_count

    def start(self) -> None:
        self._squares = self._algebra.zeros(self.node.out_channels, self.node.depth + 1)

    def add_patches(self, patches: Array, roots: Array) -> None:
        patches *= patches

    def add(self, part: Array, patches: Array) -> None:
        part *= part
        self._algebra.matmul(part[:, 0].T, patches[:, 0], self._squares, add=True)

    def sums(self) -> list[Array]:
        return [self._squares]


class _Grams(_Moment):
    """The sums that A and S are made of."""

    def __init__(self, f: TrainingSet, node: Node) -> None:
        super().__init__(f, node)
        self._sides = node.depth + 1, node.out_channels
        self.values = 3 * sum(side**2 for side in self._sides)

    def start(self) -> None:
        self._grams = [self._algebra.zeros(side, side) for side in self._sides]

    def add_patches(self, patches: Array, roots: Array) -> None:
        if roots is not None:
            patches *= roots[:, None, None]
        rows = patches.reshape(-1, self._sides[0])
        self._algebra.add_gram(rows, self._grams[0], 1 / self.node.positions)

    def add(self, part: Array, patches: Array) -> None:
        self._algebra.add_gram(part.reshape(-1, self._sides[1]), self._grams[1], 1.0)

    def sums(self) -> list[Array]:
        return self._grams


def _add_chunk(
    f: TrainingSet,
    moments: Sequence[_Moment],
    by_kernels: KernelMoments,
    chunk: Chunk,
    sample: Batch,
) -> None:
    assert sample.own.targets
    targets = sample.own.targets.take(chunk.span)
    roots = None if targets.weights is None else targets.weights**0.5
    by_kernels.add_patches(chunk.tape, roots)
    patches = chunk.patches
    factored = [each for each in moments if each.node.has_factors]
    f.algebra.each(lambda each: each.add_patches(patches[each.node], roots), factored)

    def add_column(output: int) -> None:
        noise = f.algebra.zeros(*chunk.outputs.shape)
        noise[:, output] = 1 if roots is None else roots
        seed = partial(f.ends.loss_root, f.loss, chunk.outputs, targets, noise)
        parts = chunk.carried_back(seed, by_kernels.add)
        f.algebra.each(lambda each: each.add(parts[each.node], patches.get(each.node)), moments)

    for output in range(f.net.classes):
        add_column(output)


def _means(
    f: TrainingSet,
    weights: list[Any],
    sample: Batch,
    moments: Sequence[_Moment],
    by_kernels: KernelMoments,
) -> dict[Node, list[Array]]:
    def sweep(size: int) -> None:
        for moment in moments:
            moment.start()
        by_kernels.start()
        for chunk in chunks(f, weights, f.images, sample.own, size, by_kernels.kernels):
            _add_chunk(f, moments, by_kernels, chunk, sample)
            del chunk

    def mean(total: Array) -> Array:
        total = f.ranks.sum(total)
        return f.algebra.combine(1 / sample.images, total, out=total)

    with f.device.phase("factors"):
        f.in_chunks("parts", sample.own.count, sweep)
        sums = {moment.node: moment.sums() for moment in moments} | by_kernels.sums()
        return {each.node: list(map(mean, sums[each.node])) for each in f.passes.weighted}


def _other_nodes(f: TrainingSet) -> list[Node]:
    """Those that have no kernels for their curvature."""
    return [each.node for each in f.passes.weighted if not each.curvature_kernels]


def diagonal(f: TrainingSet, weights: list[Any], sample: Batch) -> Array:
    """With the regulariser."""
    moments = [
        (_DenseSquares if node.has_factors and node.positions == 1 else _Squares)(f, node)
        for node in _other_nodes(f)
    ]
    by_kernels = KernelSquares(f)
    values = f.net.size + by_kernels.values + sum(each.values for each in moments)
    with f.holding("the diagonal", values, "parts"):
        result = f.algebra.zeros(f.net.size)
        for node, (squares,) in _means(f, weights, sample, moments, by_kernels).items():
            if squares.ndim == 2:
                weight, bias = node.split(result)
                f.algebra.copy(squares[:, :-1], weight)
                f.algebra.copy(squares[:, -1:], bias[:, None])
            else:
                f.algebra.copy(squares, node.part_of(result))
        result[f.first_trained :] += f.weight_decay
    return result


def decomposing_bytes(node: Node) -> int:
    """An eigendecomposition of a factor takes four squares of float64."""
    return 4 * 8 * max(node.depth + 1, node.out_channels) ** 2 if node.has_factors else 0


def factors(f: TrainingSet, weights: list[Any], sample: Batch) -> dict[Node, list[Array]]:
    """A and S for each node that has them, and else its diagonal, without the regulariser.

    Only the factors' lower triangles are to be read.
    """
    moments = [(_Grams if node.has_factors else _Squares)(f, node) for node in _other_nodes(f)]
    by_kernels = KernelGrams(f)
    largest = max(decomposing_bytes(each.node) for each in f.passes.weighted)
    decomposing = largest // f.device.dtype.itemsize
    values = decomposing + by_kernels.values + sum(each.values for each in moments)
    with f.holding("the Kronecker factors", values, "parts"):
        found = _means(f, weights, sample, moments, by_kernels)
        assert sample.own.targets
        if (own := sample.own.targets.weights) is not None:
            # Both factors hold the images' weights, and their product must hold them once.
            mean_weight = f.ranks.total(float(own.sum())) / sample.images
            for node in filter(lambda node: node.has_factors, found):
                found[node][0] /= mean_weight or 1.0
    return found
