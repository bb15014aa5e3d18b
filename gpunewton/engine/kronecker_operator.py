"""The Kronecker approximation of a Gauss-Newton matrix, as an operator in its own eigenbasis."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backends.device import Device
from ..nn.network import Network
from ..nn.nodes import Node
from ..support import checks
from ..support.arrays import Array, to_host
from . import exact_moments
from .columns import by_columns
from .feed import Batch
from .training_set import TrainingSet

_SIDE_BY_SIDE_SHARE = 0.25  # of the memory, that the eigendecompositions may take at once


class Spectrum(NamedTuple):
    """Of one node's block. A diagonal block has its `values` alone."""

    values: Array  # laid out as [W b]
    patch_vectors: Array = None  # of A, as columns
    response_vectors: Array = None  # of S


def _spectrum_of(moments: list[Array], device: Device) -> Spectrum:
    """From A and S, or from a diagonal. The list is emptied, so that each is freed in time."""
    if len(moments) == 1:
        return Spectrum(moments.pop())
    response_values, response_vectors = device.algebra.eigenpairs(moments.pop())
    patch_values, patch_vectors = device.algebra.eigenpairs(moments.pop())
    values = device.algebra.matmul(response_values[:, None], patch_values[None])
    return Spectrum(values, patch_vectors, response_vectors)


def spectra(f: TrainingSet, weights: list[Any], sample: Batch) -> dict[Node, Spectrum]:
    """Of each trained node, without the regulariser."""
    factors = exact_moments.factors(f, weights, sample)
    found = {}

    def decompose(node: Node) -> None:
        found[node] = _spectrum_of(factors[node], f.device)

    largest_first = sorted(factors, key=lambda node: -factors[node][0].size)
    needed = sum(exact_moments.decomposing_bytes(node) for node in factors)
    with f.device.active():
        if f.memory.limit == math.inf and needed < _SIDE_BY_SIDE_SHARE * f.device.memory_budget():
            f.algebra.each(decompose, largest_first)
        else:
            for node in largest_first:
                decompose(node)
    return {node: found[node] for node in factors}


class Kronecker:
    """K = I/(C·l) + one block A ⊗ S for each layer. `G.kronecker()` makes one.

    A is the mean of patch·patchᵀ over the images and positions. S is the mean over the images of
    the layer's output curvature, summed over the positions. Norms and grouped convolutions have
    the exact diagonal of their blocks. Frozen layers take no part.
    """

    def __init__(
        self, net: Network, device: Device, spectra: dict[Node, Spectrum], weight_decay: float
    ) -> None:
        self._net = net
        self._device = device
        self._spectra = spectra
        self._weight_decay = weight_decay
        self.shape = net.size, net.size
        self.dtype = device.dtype

    def _scaled(self, name: str, vectors: Any, scale: Callable[[Array, Array], Array]) -> Array:
        """`scale` gets the coordinates in the eigenbasis, and the eigenvalues."""
        algebra = self._device.algebra

        def apply(vector: Array) -> Array:
            result = algebra.zeros(len(vector))
            for node, (values, right, left) in self._spectra.items():
                values = values + self._weight_decay
                if right is None:
                    node.part_of(result)[:] = scale(node.part_of(vector), values)
                    continue
                weight, bias = node.split(vector)
                matrix = algebra.xp.concatenate([weight, bias[:, None]], axis=1)
                turned = algebra.matmul(algebra.matmul(left.T, matrix), right)
                matrix = algebra.matmul(algebra.matmul(left, scale(turned, values)), right.T)
                weight, bias = node.split(result)
                weight[:] = matrix[:, :-1]
                bias[:] = matrix[:, -1]
            return result

        with self._device.active():
            return by_columns(apply, name, vectors, self._net, self._device)

    def __matmul__(self, v: Any) -> Array:
        return self._scaled("v", v, lambda turned, values: turned * values)

    def _eigenvalues(self) -> np.ndarray:
        parts = [to_host(each.values).ravel() for each in self._spectra.values()]
        return np.concatenate(parts, dtype=np.float64) + self._weight_decay

    def solve(self, v: Any, damping: float = 0.0) -> Array:
        """(K + damping·I)⁻¹·v, for a vector or for the columns of a matrix."""
        damping = checks.number("damping", damping, "[0, inf)")
        if not self._weight_decay + damping and self._is_singular():
            raise ValueError("the matrix is singular, as C is infinite; give a damping above 0")
        return self._scaled("v", v, lambda turned, values: turned / (values + damping))

    def _is_singular(self) -> bool:
        values = self._eigenvalues()
        return bool(values.min() <= np.finfo(self.dtype).eps * values.max())

    def logdet(self) -> float:
        """The logarithm of the determinant, over the trained weights."""
        if not self._weight_decay and self._is_singular():
            return -math.inf
        return float(np.log(self._eigenvalues()).sum())
