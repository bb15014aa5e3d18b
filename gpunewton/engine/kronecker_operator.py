"""The Kronecker approximation of a Gauss-Newton matrix, as an operator in its own eigenbasis."""

from __future__ import annotations

import math

import numpy as np

from ..support.arrays import Array, to_host
from .blocks import CurvatureBlock
from .exact_moments import Spectrum
from .function import BatchFunction
from .krylov import Estimate, Multiply
from .operators import Operator


class Kronecker(Operator):
    """K = I/(C·l) + one block A ⊗ S for each layer. `G.kronecker()` makes one.

    A is the mean of patch·patchᵀ over the images and positions. S is the mean over the images of
    the layer's output curvature, summed over the positions. Norms and grouped convolutions have
    the exact diagonal of their blocks. What does not train takes no part.
    """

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
                matrix = algebra.xp.concatenate(block.split(vector), axis=1)
                turned = algebra.matmul(algebra.matmul(left.T, matrix), right)
                matrix = algebra.matmul(algebra.matmul(left, scales * turned), right.T)
                weight, bias = block.split(result)
                weight[:], bias[:] = algebra.xp.hsplit(matrix, [weight.shape[1]])
        return result

    def _times(self, v: Array) -> Array:
        return self._power(1, 0.0, v)

    def _estimate(self, multiply: Multiply, damping: float) -> Estimate:
        if not self._weight_decay + damping and self._is_singular():
            raise ValueError("the matrix is singular, as C is infinite; give a damping above 0")
        return lambda vector, _: self._power(-1, damping, vector)

    def _eigenvalues(self) -> np.ndarray:
        parts = [to_host(each.values).ravel() for each in self._spectra.values()]
        return np.concatenate(parts, dtype=np.float64) + self._weight_decay

    def _is_singular(self) -> bool:
        values = self._eigenvalues()
        return bool(values.min() <= np.finfo(self.dtype).eps * values.max())

    def logdet(self) -> float:
        """The logarithm of the determinant, over the entries that train."""
        if not self._weight_decay and self._is_singular():
            return -math.inf
        return float(np.log(self._eigenvalues()).sum())
