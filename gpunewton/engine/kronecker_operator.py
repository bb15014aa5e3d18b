"""The Kronecker approximation of a Gauss-Newton matrix, as an operator in its own eigenbasis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..nn.layout import Place
from ..support.arrays import Array, namespace, to_host
from .blocks import CurvatureBlock
from .eigenpairs import ENDS, Eigenpairs, Request
from .exact_moments import Spectrum
from .function import BatchFunction
from .krylov import Estimate, Multiply
from .operators import Block, Operator

_SORTING_VALUES = 8  # for each eigenvalue


def _matrix_of(block: CurvatureBlock, vector: Array) -> Array:
    """Its part of the vector, laid out as the eigenvalues are."""
    if block.width <= block.nodes[0].depth:  # W alone, or b alone
        return block.part_of(vector).reshape(-1, block.width)
    return namespace(vector).concatenate(block.split(vector), axis=1)


def _write(block: CurvatureBlock, vector: Array, matrix: Array) -> None:
    if block.width <= block.nodes[0].depth:
        block.part_of(vector)[:] = matrix.reshape(-1)
    else:
        weight, bias = block.split(vector)
        weight[:], bias[:] = matrix[:, :-1], matrix[:, -1:]


class Kronecker(Operator):
    """K = I/(C·l) + one block A ⊗ S for each layer. `G.kronecker()` makes one.

    A is the mean of patch·patchᵀ over the images and positions. S is the mean over the images of
    the layer's output curvature, summed over the positions. Norms and grouped convolutions have
    the exact diagonal of their blocks. What does not train takes no part.
    """

    _is_semidefinite = True

    def __init__(self, f: BatchFunction, spectra: dict[CurvatureBlock, Spectrum]) -> None:
        super().__init__(f)
        self._spectra = spectra
        self._weight_decay = f.penalty.weight_decay

    def _power(self, exponent: int, damping: float, vector: Array) -> Array:
        """(K + damping·I) to that power, times the vector."""
        algebra = self._f.algebra
        with self._f.device.active():
            result = algebra.zeros(len(vector))
            for block, (values, right, left) in self._spectra.items():
                scales = (values + (self._weight_decay + damping)) ** exponent
                if not block.nodes:
                    block.part_of(result)[:] = scales * block.part_of(vector)
                    continue
                turned = algebra.matmul(algebra.matmul(left.T, _matrix_of(block, vector)), right)
                matrix = algebra.matmul(algebra.matmul(left, scales * turned), right.T)
                _write(block, result, matrix)
        return result

    def _times(self, v: Array) -> Array:
        return self._power(1, 0.0, v)

    def _estimate(self, multiply: Multiply, damping: float) -> Estimate:
        if not self._weight_decay + damping and self._is_singular():
            raise ValueError("the matrix is singular, as C is infinite; give a damping above 0")
        return lambda vector, _: self._power(-1, damping, vector)

    def _known_eigenvalues(self) -> np.ndarray:
        parts = [to_host(each.values).ravel() for each in self._spectra.values()]
        return np.concatenate(parts, dtype=np.float64) + self._weight_decay

    def _is_singular(self) -> bool:
        values = self._known_eigenvalues()
        return bool(values.min() <= np.finfo(self.dtype).eps * values.max())

    def logdet(self) -> float:
        """The logarithm of the determinant, over the entries that train."""
        if not self._weight_decay and self._is_singular():
            return -math.inf
        return float(np.log(self._known_eigenvalues()).sum())

    def diagonal(self) -> Array:
        """Laid out as θ is."""
        algebra, size = self._f.algebra, self.shape[0]
        factors = [each.size for own in self._spectra.values() for each in own if each is not None]
        with self._holding("the diagonal", size + 3 * max(factors)):
            result = algebra.zeros(size)
            for block, (values, right, left) in self._spectra.items():
                if block.nodes:
                    rows = algebra.matmul(left * left, values)
                    _write(block, result, algebra.matmul(rows, (right * right).T))
                else:
                    block.part_of(result)[:] = values
                block.part_of(result)[:] += self._weight_decay
        return result

    def _cheap_diagonal(self, products: int) -> Array:
        return self.diagonal()

    def _eigenvector(self, number: int) -> Array:
        """They are numbered as `_known_eigenvalues` has them."""
        vector = self._f.algebra.zeros(self.shape[0])
        for block, (values, right, left) in self._spectra.items():
            if 0 <= number < values.size and block.nodes:
                row, column = divmod(number, block.width)
                _write(block, vector, left[:, row, None] * right[:, column])
            elif 0 <= number < values.size:
                block.part_of(vector)[number] = 1
            number -= values.size
        return vector

    def _eigenpairs(self, request: Request, seed: int | None, indices: Array = None) -> Eigenpairs:
        """With `indices`, the vectors have those entries alone."""
        algebra, k, size = self._f.algebra, request.k, self.shape[0]
        length = size if indices is None else len(indices)
        with self._holding(f"{k:,} eigenpairs", k * length + _SORTING_VALUES * size):
            values = self._known_eigenvalues()
            numbers = np.argsort(-ENDS[request.which] * values, kind="stable")[:k]
            rows = algebra.empty(k, length)
            for number, row in zip(numbers.tolist(), rows, strict=True):
                vector = self._eigenvector(number)
                algebra.assign(row, vector if indices is None else vector.take(indices))
        return Eigenpairs(values[numbers], rows)

    def _part(self, block: CurvatureBlock, entries: range) -> Spectrum:
        """Of one parameter of a block that has several."""
        values, right, left = self._spectra[block]
        if not block.nodes:
            return Spectrum(values[entries.start - block.entries.start :][: len(entries)])
        # The values are an outer product, and S's largest comes last. That scales the square of A
        # that the weight or the bias has.
        algebra = self._f.algebra
        own = right[:-1] if entries.start == block.entries.start else right[-1:]
        with self._holding("a factor's eigenvalues", 12 * len(own) * len(right)):
            patch_values, vectors = algebra.eigenpairs(algebra.matmul(own * values[-1], own.T))
        shares = values[:, -1:] / (float(to_host(values[-1, -1])) or 1.0)
        return Spectrum(shares * patch_values, vectors, left)

    def _spectra_of(self, places: Mapping[str, Place]) -> Iterator[tuple[CurvatureBlock, Spectrum]]:
        wanted = [range(own.offset, own.offset + own.parameter.size) for own in places.values()]
        for block, spectrum in self._spectra.items():
            parts = [entries for entries in wanted if entries.start in block.entries]
            if sum(map(len, parts)) == len(block.entries):
                yield block, spectrum
                continue
            for entries in parts:
                yield block._replace(entries=entries), self._part(block, entries)

    def _block_of(self, places: Mapping[str, Place]) -> Block:
        with self._device.active():
            return KroneckerBlock(Kronecker(self._f, dict(self._spectra_of(places))), places)


class KroneckerBlock(Block):
    """Its whole matrix has the spectra of these parameters and no others, so all stays exact."""

    _whole: Kronecker

    def _estimate(self, multiply: Multiply, damping: float) -> Estimate:
        estimate = self._whole._estimate(multiply, damping)
        return lambda vector, allowed: self._through(lambda b: estimate(b, allowed), vector)

    def _known_eigenvalues(self) -> np.ndarray:
        return self._whole._known_eigenvalues()

    def _eigenpairs(self, request: Request, seed: int | None) -> Eigenpairs:
        return self._whole._eigenpairs(request, seed, self._indices)

    def logdet(self) -> float:
        """The logarithm of the determinant."""
        return self._whole.logdet()
