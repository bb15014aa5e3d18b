"""Launches the kernels that end in an activation, and so may write for the wide layer after it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...nn.nodes import PlainNode
from ...support.arrays import Array
from ..node_kernels import Family
from ..operations import Activated, Trace
from . import notes
from .copies import Neighbours, new_result
from .kernels import image_grid, widest
from .launching import LaunchingDevice
from .node_kernels import CudaFamilyOperation


class CudaCopying(CudaFamilyOperation):
    def __init__(
        self, node: PlainNode, family: Family, device: LaunchingDevice, neighbours: Neighbours
    ) -> None:
        super().__init__(node, family, device)
        self._neighbours = neighbours
        copy_bytes = max((each.image_bytes for each in neighbours if each), default=0)
        passing = self.footprint.responses + copy_bytes // 2
        self.footprint = self.footprint._replace(responses=passing)


class CudaActivating(CudaCopying):
    """An activation, or a rescaling with the activation after it, by activating.cuh."""

    def apply(
        self, weights: Array, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        node, device, (first,) = self.node, self._device, inputs
        if isinstance(first, Activated):
            return super().apply(weights, inputs, records, keeps_choice)
        shape = images, values = len(first), node.outputs
        bound = notes.peak_of(first)
        copier = None if bound is None else self._neighbours.outputs
        result, written = new_result(device, shape, copier, keeps_choice)
        slopes = device.result(*shape) if records else None
        grid = image_grid(images, values // widest(node.out_channels, device.dtype))
        arguments = weights, first, bound, np.int64(images), slopes, *written
        kernel = self._kernels["forward"]
        device.launch(node, self._module, kernel, 2 * images * values, grid, *arguments)
        if self.family.activates:
            return Activated(result, slopes), Trace(pattern=(first, None)) if records else Trace()
        return result, Trace(pattern=(None, slopes)) if records else Trace()
