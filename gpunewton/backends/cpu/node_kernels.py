"""Records the kernels of activations, norms, depthwise convolutions and gates."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...nn.nodes import Node, PlainNode
from ...support.threads import lazy
from ..node_kernels import Family, KernelOperation
from ..operations import Trace
from .operations import Calls, Sum
from .program import Deferred, Shared


class _Weights:
    def __init__(self, node: Node, theta: np.ndarray) -> None:
        self._node = node
        self._theta = theta

    @lazy
    def flat(self) -> Shared:
        return Shared(self._node.part_of(self._theta))

    @lazy
    def by_channel(self) -> Shared:
        """(depth + 1, channels), so that a vector takes neighbouring channels."""
        weight, bias = self._node.split(self._theta)
        return Shared(np.ascontiguousarray(np.vstack([weight.T, bias])))


class CpuKernelOperation(KernelOperation):
    def __init__(self, node: PlainNode, family: Family, calls: Calls) -> None:
        super().__init__(node, family, calls.device)
        self.calls = calls

    def weights(self, theta: np.ndarray) -> _Weights | None:
        return _Weights(self.node, theta) if self.node.parameter_count else None

    def _launch(self, kernel: str, rows: int, **operands: Any) -> None:
        for name in ("weights", "direction"):
            if operands.get(name):
                operands[name] = operands[name].by_channel
        self.calls.add(f"node_{kernel}", option=rows, passes=rows, **operands)

    def _add_blocks(self, blocks: Deferred, total: Sum) -> None:
        self.calls.add("add_blocks", gradient=total.parts[self], blocks=blocks)

    def add(self, base: Any, extra: Any) -> Deferred:
        result = self._device.result(*extra.shape)
        self.calls.add("add_rows", option=self.rows(extra), base=base, added=extra, result=result)
        return result

    def add_product(
        self, jacobian: Any, weights: Any, trace: Trace, direction: _Weights, total: Any
    ) -> None:
        operands = {"direction": direction.flat, "jacobian": jacobian, "total": total}
        self.calls.add("explicit_product", option=jacobian.shape[1], **operands)

    def add_transposed(self, jacobian: Any, trace: Trace, shares: Any, total: Sum) -> None:
        operands = {"gradient": total.parts[self], "jacobian": jacobian, "shares": shares}
        self.calls.add("explicit_transpose", option=jacobian.shape[1], **operands)
