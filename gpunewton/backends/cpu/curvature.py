"""A convolution's exact curvature, as calls of image_gradients.c and gram.c."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...support.threads import lazy
from ..fused_nodes import Affine
from ..operations import CurvatureKernels, Trace
from .library import Kernel, Library
from .operations import Calls, CpuAffine, Sum
from .program import Deferred, Shared, Summed


class CpuConvolution(CpuAffine, CurvatureKernels):
    """The Gram kernels are compiled when they are first needed, as training never needs them."""

    def __init__(self, node: Affine, calls: Calls, build_gram: Callable[[bool], Library]) -> None:
        super().__init__(node, calls)
        self._build_gram = build_gram
        self.gradient_values = calls.constant("image_gradient_length")

    @property
    def curvature_kernels(self) -> CurvatureKernels:
        return self

    def _packed_gradients(self, trace: Trace, cotangent: Any) -> Deferred:
        responses = self.scatter(trace.pattern, cotangent)
        gradients = self._new(len(cotangent), self.gradient_values)
        operands = {"inputs": trace.patches, "pattern": trace.pattern, "responses": responses}
        self.calls.add("image_gradients", passes=1, gradient=gradients, **operands)
        return gradients

    def write_gradients(self, trace: Trace, cotangent: Any, rows: np.ndarray) -> None:
        gradients = self._packed_gradients(trace, cotangent)
        place = Shared(np.array([self.node.offset, rows.shape[1]], np.int64))
        self.calls.add("unpack_gradients", gradients=gradients, place=place, result=rows)

    def add_squares(self, trace: Trace, cotangent: Any, total: Sum) -> None:
        gradients = self._packed_gradients(trace, cotangent)
        self.calls.add("add_squares", gradient=total.parts[self], blocks=gradients)

    @lazy
    def _patch_kernel(self) -> Kernel:
        return self._build_gram(True).kernel("add_gram")

    @lazy
    def _response_kernel(self) -> Kernel:
        return self._build_gram(False).kernel("add_gram")

    def _add_gram(self, kernel: Kernel, side: int, **operands: Any) -> None:
        program = self.calls.program()
        program.add(self.node.name, kernel, 0, operands)
        program.work += self.node.positions * side**2 // 2

    def add_patch_gram(self, trace: Trace, roots: Any, gram: np.ndarray) -> None:
        operands = {"gram": Shared(gram), "source": trace.inputs, "factors": roots}
        self._add_gram(self._patch_kernel, len(gram), **operands)
        # Apart, each thread would need copies of these large matrices.
        self.calls.program().together = True

    def add_response_gram(
        self, trace: Trace, cotangent: Any, total: np.ndarray, start: int
    ) -> None:
        gram = Summed(total, start * total.itemsize)
        operands = {"gram": gram, "source": cotangent, "factors": trace.choice}
        self._add_gram(self._response_kernel, self.node.filters, **operands)
        self.calls.program().together |= self.calls.together
