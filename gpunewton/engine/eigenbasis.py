"""Each image's gradient in the eigenbasis of the Kronecker factors, and sums of its squares."""

from __future__ import annotations

from abc import abstractmethod

from ..backends.operations import Operation, Trace
from ..nn.nodes import Node
from ..support.arrays import Array
from .blocks import CurvatureBlock, slopes_of
from .costs import written_values
from .exact_moments import Spectrum
from .image_parts import Parts, Reader
from .inference import Inference
from .moments import add_squares, square, together

Spectra = dict[CurvatureBlock, Spectrum]


class Turned(Reader):
    """For the blocks that have factors, and so many `seeds` an image. Its work is "variances",
    or "parts" with `values_an_image` beside."""

    def __init__(self, f: Inference, theta: Array, spectra: Spectra, seeds: int) -> None:
        self._factored = {block: own for block, own in spectra.items() if block.nodes}
        self._seeds = seeds
        by_kernels = [
            block.nodes[0]
            for block in self._factored
            if len(block.nodes) == 1
            and block.nodes[0] in f.passes.curvature_kernels
            and not self._turns_patches(block)
        ]
        super().__init__(f, (node for block in self._factored for node in block.nodes), by_kernels)
        written = sum(map(written_values, self._written))
        of_kernels = sum(node.parameter_count for node in by_kernels)
        largest = max((node.parameter_count for node in self.nodes), default=0)
        self.values_an_image = 2 * (written + largest) + of_kernels
        slopes = slopes_of(f, theta)
        self._response_vectors = {
            node: slopes[node][:, None] * left if node in slopes else left
            for block, (_, _, left) in self._factored.items()
            for node in block.nodes
        }

    def _turned(self, stack: Array, vectors: Array) -> Array:
        """Each row of each matrix, without a last column that the vectors lack."""
        rows = stack.reshape(-1, stack.shape[-1])[:, : len(vectors)]
        return self._algebra.matmul(rows, vectors).reshape(*stack.shape[:-1], -1)

    def _turns_patches(self, block: CurvatureBlock) -> bool:
        """A's vectors are the costly ones, so they turn whichever has fewer rows: the patches once,
        or each seed's gradient."""
        positions = sum(node.positions for node in block.nodes)
        return positions < self._seeds * block.nodes[0].out_channels

    def of_cotangent(self, each: Operation, trace: Trace, cotangent: Array) -> Array:
        if each.node in self._left_out and (kernels := each.curvature_kernels):
            return kernels.gradients(trace, cotangent)
        return super().of_cotangent(each, trace, cotangent)

    def _turned_by_responses(self, node: Node, gradients: Array) -> Array:
        """From a kernel's rows, to each image's [W b]."""
        count, filters = len(gradients), node.out_channels
        vectors = self._response_vectors[node].T
        turned = self._algebra.empty(count, len(vectors), node.depth + 1)
        matrices = gradients[:, :-filters].reshape(count, filters, node.depth)
        self._algebra.matmul(vectors, matrices, turned[..., :-1])
        self._algebra.matmul(vectors, gradients[:, -filters:, None], turned[..., -1:])
        return turned

    def _gradients(self, block: CurvatureBlock, seed: int, inputs: Parts, parts: Parts) -> Array:
        right = self._factored[block].patch_vectors
        if (first := block.nodes[0]) in self._left_out:
            return self._turned(self._turned_by_responses(first, parts[first]), right)
        turns_patches = self._turns_patches(block)

        def add_use(node: Node, total: Array) -> Array:
            if turns_patches and seed == 0:
                inputs[node] = self._turned(inputs[node], right)
            responses = self._turned(parts[node], self._response_vectors[node]).transpose(0, 2, 1)
            return self._algebra.matmul(responses, inputs[node], total, add=total is not None)

        total = None
        for node in block.nodes:
            total = add_use(node, total)
        return total if turns_patches else self._turned(total, right)

    @abstractmethod
    def _take(self, block: CurvatureBlock, gradients: Array) -> None:
        """They are (images, filters, width), and may be overwritten. Blocks run side by side."""

    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        def add_block(block: CurvatureBlock) -> None:
            self._take(block, self._gradients(block, seed, inputs, parts))

        for blocks in together(self._f, list(self._factored)):
            self._algebra.each(add_block, blocks)


class TurnedSquares(Turned):
    """`sums` has each block's over the images and seeds, laid out as its eigenvalues are."""

    def start(self) -> None:
        zeros = self._algebra.zeros
        self.sums = {block: zeros(*own.values.shape) for block, own in self._factored.items()}

    def _take(self, block: CurvatureBlock, gradients: Array) -> None:
        add_squares(self._algebra, gradients, self.sums[block].reshape(-1), 1.0)


class Lengths(Turned):
    """gradientᵀ·M·gradient for the matrix with these spectra, as the (seeds, images) `lengths` of
    each chunk. An `EntryGradients` must hand the diagonal blocks' gradients to `add_entries`."""

    def __init__(self, f: Inference, theta: Array, spectra: Spectra, seeds: int) -> None:
        super().__init__(f, theta, spectra, seeds)
        diagonals = [own.values for block, own in spectra.items() if not block.nodes]
        self._diagonal = f.device.xp.concatenate(diagonals) if diagonals else None
        self._shares: dict[CurvatureBlock, Array] = {}

    def begin_chunk(self, span: slice) -> None:
        super().begin_chunk(span)
        self.lengths = self._algebra.zeros(self._seeds, span.stop - span.start)

    def _weighted_squares(self, gradients: Array, values: Array) -> Array:
        self._algebra.update(square, gradients.reshape(-1))
        return self._algebra.matmul(gradients.reshape(len(gradients), -1), values.reshape(-1, 1))

    def _add_share(self, seed: int, share: Array) -> None:
        self._algebra.combine(1.0, self.lengths[seed], 1.0, share.reshape(-1), self.lengths[seed])

    def _take(self, block: CurvatureBlock, gradients: Array) -> None:
        self._shares[block] = self._weighted_squares(gradients, self._factored[block].values)

    def add(self, seed: int, inputs: Parts, parts: Parts) -> None:
        super().add(seed, inputs, parts)
        for block in self._factored:  # in an order that the threads do not change
            self._add_share(seed, self._shares.pop(block))

    def add_entries(self, seed: int, gradients: Array) -> None:
        self._add_share(seed, self._weighted_squares(gradients, self._diagonal))
