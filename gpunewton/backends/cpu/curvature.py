"""A convolution's exact curvature, as calls of image_gradients.c and gram.c."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...support.arrays import Array
from ...support.threads import lazy
from ..operations import CurvatureKernels, Trace
from .library import Kernel, Library
from .operations import CpuDerivatives, PackedSum
from .program import Deferred, Operand, Shared, Summed


class CpuConvolution(CurvatureKernels):
    """The Gram kernels are compiled when they are first needed, as training never needs them."""

    def __init__(self, derivatives: CpuDerivatives, build_gram: Callable[[bool], Library]) -> None:
        self._derivatives = derivatives
        self._node = derivatives.node
        self._calls = derivatives.calls
        self._build_gram = build_gram
        self.gradient_values = derivatives.calls.constant("image_gradient_length")

    def _packed_gradients(self, trace: Trace, cotangent: Array) -> Deferred:
        responses = self._derivatives.scatter(trace.pattern, cotangent)
        gradients = self._calls.device.result(len(cotangent), self.gradient_values)
        operands = {"inputs": trace.patches, "pattern": trace.pattern, "responses": responses}
        self._calls.add("image_gradients", passes=1, gradient=gradients, **operands)
        return gradients

    def _unpack(self, gradients: Deferred, rows: np.ndarray | Deferred, offset: int) -> None:
        place = Shared(np.array([offset, rows.shape[1]], np.int64))
        self._calls.add("unpack_gradients", gradients=gradients, place=place, result=rows)

    def write_gradients(self, trace: Trace, cotangent: Array, rows: np.ndarray) -> None:
        self._unpack(self._packed_gradients(trace, cotangent), rows, self._node.offset)

    def gradients(self, trace: Trace, cotangent: Array) -> Deferred:
        rows = self._calls.device.result(len(cotangent), self._node.parameter_count)
        self._unpack(self._packed_gradients(trace, cotangent), rows, 0)
        return rows

    def add_squares(self, trace: Trace, cotangent: Array, total: PackedSum) -> None:
        gradients = self._packed_gradients(trace, cotangent)
        self._calls.add("add_squares", gradient=total.part(self._node), blocks=gradients)

    @lazy
    def _patch_kernel(self) -> Kernel:
        return self._build_gram(True).kernel("add_gram")

    @lazy
    def _response_kernel(self) -> Kernel:
        return self._build_gram(False).kernel("add_gram")

    def _add_gram(self, kernel: Kernel, side: int, **operands: Operand) -> None:
        program = self._calls.program()
        program.add(self._node.name, kernel, 0, operands)
        program.work += self._node.positions * side**2 // 2

    def add_patch_gram(self, trace: Trace, roots: Array, gram: np.ndarray) -> None:
        operands = {"gram": Shared(gram), "source": trace.inputs, "factors": roots}
        self._add_gram(self._patch_kernel, len(gram), **operands)
        # Apart, each thread would need copies of these large matrices.
        self._calls.program().together = True

    def add_response_gram(
        self, trace: Trace, cotangent: Array, total: np.ndarray, start: int
    ) -> None:
        gram = Summed(total, start * total.itemsize)
        operands = {"gram": gram, "source": cotangent, "factors": trace.choice}
        self._add_gram(self._response_kernel, self._node.filters, **operands)
        self._calls.program().together |= self._calls.together
