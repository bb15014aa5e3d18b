"""Batch normalisation in training, with the activation that follows it, as calls of kernels.

Each pass takes two: one sums over each image's pixels, and the next pools those sums over the
image's group and applies them. So both can share out single images. An image has these arrays:

* `moments`: each channel's mean, and then the sum of its squared deviations from that.
* `saved`: its group's mean of each channel, and then one over the spread.
* `blocks`: each channel's Σ change·x̂, and then Σ change. For a cotangent, which is first multiplied
  by the `slopes` if there are any, that is the image's gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from ...support.arrays import Array
from ..operations import Activated, Cotangents, GradientSum, NodeWeights, Trace, row_count
from .node_kernels import CpuFamilyOperation


class NormOperation(CpuFamilyOperation):
    """It keeps the activation's slopes, and so does that node's work in every pass."""

    _kernels: ClassVar = {
        "moments": "norm_moments",
        "forward": "norm_forward",
        "tangent": "norm_tangent",
        "transpose": "norm_transpose",
        "blocks": "norm_blocks",
    }

    def apply(
        self, weights: NodeWeights, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        (first,) = inputs
        new, activates = self._device.result, self.family.activates
        moments = new(len(first), 2 * self.node.out_channels)
        self._launch("moments", 1, first=first, result=moments)
        result = new(len(first), self.node.outputs)
        saved = new(len(first), self.family.saved) if records else None
        slopes = new(*result.shape) if records and activates else None
        read = {"weights": weights, "first": first, "moments": moments}
        self._launch("forward", 1, **read, result=result, saved=saved, slopes=slopes)
        trace = Trace(pattern=(first, saved, slopes)) if records else Trace()
        return Activated(result, None) if activates else result, trace

    def _blocks(self, first: Array, saved: Array, slopes: Array, change: Array) -> Array:
        rows = row_count(self.node, change)
        result = self._device.result(len(change), rows, self.node.parameter_count)
        read = {"first": first, "saved": saved, "slopes": slopes, "change": change}
        self._launch("blocks", rows, **read, result=result)
        return result

    def store(self, trace: Trace, cotangent: Array) -> Array:
        first, saved, slopes = trace.pattern
        return self._blocks(first, saved, slopes, cotangent)

    def push_forward(
        self, weights: NodeWeights, trace: Trace, direction: NodeWeights, moved: Sequence[Array]
    ) -> Array:
        first, saved, slopes = trace.pattern
        blocks = None if moved[0] is None else self._blocks(first, saved, None, moved[0])
        result = self._device.result(len(first), self.node.outputs)
        read = {"weights": weights, "direction": direction, "first": first, "saved": saved}
        read |= {"slopes": slopes, "change": moved[0], "blocks": blocks}
        self._launch("tangent", 1, **read, result=result)
        return result

    def pull_back(
        self,
        weights: NodeWeights,
        trace: Trace,
        cotangent: Array,
        waiting: Cotangents,
        total: GradientSum,
    ) -> None:
        (source,) = self.node.reads
        if total is None and not waiting.wants(source):
            return
        blocks = self.store(trace, cotangent)
        if total is not None:
            self._add_blocks(blocks, total)
        if waiting.wants(source):
            first, saved, slopes = trace.pattern
            rows = row_count(self.node, cotangent)
            result = self._device.result(len(cotangent), rows, self.node.inputs)
            read = {"weights": weights, "first": first, "saved": saved, "slopes": slopes}
            self._launch("transpose", rows, **read, change=cotangent, blocks=blocks, result=result)
            waiting.add(source, result)
