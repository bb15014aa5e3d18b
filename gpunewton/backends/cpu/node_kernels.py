"""Records the kernels of activations, norms, depthwise convolutions and gates."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from ...nn.nodes import Node, PlainNode
from ...support.arrays import Array
from ...support.threads import lazy
from ..node_kernels import Family, FamilyOperation
from ..operations import Trace, row_count
from .operations import Calls, PackedSum
from .program import Deferred, Shared


class _FamilyWeights:
    def __init__(self, node: Node, folded: np.ndarray) -> None:
        self._node = node
        self._folded = folded

    @lazy
    def flat(self) -> Shared:
        return Shared(self._node.part_of(self._folded))

    @lazy
    def by_channel(self) -> Shared:
        """(depth + 1, channels), so that a vector takes neighbouring channels."""
        weight, bias = self._node.split(self._folded)
        return Shared(np.ascontiguousarray(np.vstack([weight.T, bias])))


class CpuFamilyOperation(FamilyOperation):
    _kernels: ClassVar = {
        "forward": "node_forward",
        "tangent": "node_tangent",
        "transpose": "node_transpose",
        "blocks": "node_blocks",
        "second": "node_second",
    }

    def __init__(self, node: PlainNode, family: Family, calls: Calls) -> None:
        super().__init__(node, family, calls.device)
        self.calls = calls

    def weights(self, folded: np.ndarray) -> _FamilyWeights | None:
        return _FamilyWeights(self.node, folded) if self.node.parameter_count else None

    def flat(self, weights: _FamilyWeights | None) -> Array:
        return weights and weights.flat.array

    def _launch(self, job: str, rows: int, **operands: Array) -> None:
        for name in ("weights", "direction"):
            if operands.get(name):
                operands[name] = operands[name].by_channel
        self.calls.add(self._kernels[job], option=rows, passes=rows, **operands)

    def _add_blocks(self, blocks: Deferred, total: PackedSum, biases: bool = True) -> None:
        gradient = total.part(self.node)
        self.calls.add("add_blocks", option=int(not biases), gradient=gradient, blocks=blocks)

    def add(self, base: Array, extra: Array) -> Deferred:
        rows = row_count(self.node, extra)
        return self.calls.make("add_live", *extra.shape, option=rows, base=base, added=extra)

    def add_product(
        self, jacobian: Array, weights: Array, trace: Trace, direction: _FamilyWeights, total: Array
    ) -> None:
        operands = {"direction": direction.flat, "jacobian": jacobian, "total": total}
        self.calls.add("explicit_product", option=jacobian.shape[1], **operands)

    def add_transposed(
        self, jacobian: Array, trace: Trace, shares: Array, total: PackedSum
    ) -> None:
        operands = {"gradient": total.part(self.node), "jacobian": jacobian, "shares": shares}
        self.calls.add("explicit_transpose", option=jacobian.shape[1], **operands)
