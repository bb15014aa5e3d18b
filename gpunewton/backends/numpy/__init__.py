"""The `numpy` backend: the method plainly written. The other backends are tested against it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...nn.nodes import Node, PlainNode
from ...support.profiling import Peak
from ..algebra import Algebra
from ..device import Device, Seat, Working
from ..fused_nodes import Affine
from ..fused_operation import FusedOperation
from ..im2col import matmul_peak
from ..operations import Operation
from ..plain_operation import PlainOperation
from .operations import NumpyCommon, NumpyIm2col


class NumpyDevice(Device):
    name = "numpy"
    mixes = False
    multiply_adds_per_byte = 2.0

    def __init__(self, dtype: np.dtype, seat: Seat) -> None:
        super().__init__(dtype, seat)
        self.algebra = Algebra(dtype, lambda: self.threads)

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def compile(self, nodes: Sequence[Node], frozen: int, classes: int) -> list[Operation]:
        return list(map(self._operation, nodes))

    def _operation(self, node: Node) -> Operation:
        if isinstance(node, PlainNode):
            return PlainOperation(node, self)
        assert isinstance(node, Affine)
        im2col = NumpyIm2col(node, self)
        return FusedOperation(im2col.forward, im2col, NumpyCommon(node, self))

    def working_memory(self, operations: Sequence[Operation], temporaries: int) -> Working:
        """The index tables, and the 64-bit copies that indexing makes of one."""
        tables = [each.footprint.patches // self.dtype.itemsize for each in operations]
        return Working(4 * sum(tables) + 16 * max(tables), temporaries)

    def _measure_peak(self) -> Peak:
        return matmul_peak(self, 1024, 2**27)
