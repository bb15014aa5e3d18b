"""The sums of `exact_moments.py`, for the nodes whose backend has kernels for them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import accumulate

from ..backends.operations import CurvatureKernels
from ..nn.nodes import Node
from ..support.arrays import Array
from .passes import Arrival, Tape
from .training_set import TrainingSet


class KernelMoments(ABC):
    """Of all those nodes at once, since a pass adds to one sum. `values` is the most it holds."""

    values: int

    def __init__(self, f: TrainingSet) -> None:
        self._f = f
        self.kernels: dict[Node, CurvatureKernels] = f.passes.curvature_kernels

    @abstractmethod
    def start(self) -> None: ...

    def add_patches(self, tape: Tape, roots: Array) -> None:  # noqa: B027
        """Once a chunk. `roots` are those of the images' weights, or None."""

    @abstractmethod
    def add(self, arrival: Arrival) -> None:
        """Within the pass of each column of L."""

    @abstractmethod
    def sums(self) -> dict[Node, list[Array]]: ...


class KernelSquares(KernelMoments):
    """A node's sum is laid out as its part of θ is."""

    def __init__(self, f: TrainingSet) -> None:
        super().__init__(f)
        self._operations = [each for each in f.passes.weighted if each.curvature_kernels]
        self.values = f.net.size * bool(self.kernels)

    def start(self) -> None:
        if self.kernels:
            self._total = self._f.device.new_sum(self._operations, self._f.net.size)

    def add(self, arrival: Arrival) -> None:
        kernels = self.kernels[arrival.operation.node]
        kernels.add_squares(arrival.trace, arrival.cotangent, self._total)

    def sums(self) -> dict[Node, list[Array]]:
        flat = self._f.device.finish_sum(self._total) if self.kernels else None
        return {node: [node.part_of(flat)] for node in self.kernels}


class KernelGrams(KernelMoments):
    """Only the lower triangles of the sums are right."""

    def __init__(self, f: TrainingSet) -> None:
        super().__init__(f)
        *starts, self._length = accumulate(
            (node.out_channels**2 for node in self.kernels), initial=0
        )
        self._starts = dict(zip(self.kernels, starts, strict=True))
        self.values = 4 * self._length + 2 * sum((node.depth + 1) ** 2 for node in self.kernels)

    def start(self) -> None:
        zeros = self._f.algebra.zeros
        self._patches = {node: zeros(node.depth + 1, node.depth + 1) for node in self.kernels}
        self._responses = zeros(self._length)

    def add_patches(self, tape: Tape, roots: Array) -> None:
        def chunk_pass() -> None:
            for node, kernels in self.kernels.items():
                kernels.add_patch_gram(tape[node.index], roots, self._patches[node])

        self._f.device.run(chunk_pass)

    def add(self, arrival: Arrival) -> None:
        node = arrival.operation.node
        self.kernels[node].add_response_gram(
            arrival.trace, arrival.cotangent, self._responses, self._starts[node]
        )

    def sums(self) -> dict[Node, list[Array]]:
        found = {}
        for node, start in self._starts.items():
            patches = self._patches.pop(node)
            patches /= node.positions
            responses = self._responses[start : start + node.out_channels**2]
            found[node] = [patches, responses.reshape(node.out_channels, -1)]
        return found
