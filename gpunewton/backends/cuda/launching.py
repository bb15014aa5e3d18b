"""As much of the `cuda` device as its kernels' launchers use."""

from __future__ import annotations

import numpy as np

from ...nn.nodes import Node
from ...support import profiling
from ...support.arrays import on_device
from ..device import Device, Seat
from . import libraries
from .gpu import Gpu
from .kernels import Argument, Grid, Module


class LaunchingDevice(Device):
    def __init__(self, dtype: np.dtype, gpu: Gpu, seat: Seat) -> None:
        super().__init__(dtype, seat)
        self.gpu = gpu
        self.xp = gpu.cupy

    def launch(
        self,
        node: Node | None,
        module: Module,
        kernel: str,
        flops: int,
        grid: Grid,
        *arguments: Argument,
        traffic: int | None = None,
    ) -> None:
        """As `Gpu.launch`, timed for a profile. By default the traffic is all its arrays."""
        if traffic is None and profiling.current():
            traffic = sum(each.nbytes for each in arguments if on_device(each))
        with self.timed(node, kernel, flops, traffic or 0):
            self.gpu.launch(module, kernel, grid, *arguments)

    def workspace_bytes(self) -> int:
        """Of each call to cuBLAS."""
        least = libraries.LEAST_WORKSPACE_BYTES
        asked = libraries.workspace_bytes(self.gpu.architecture)
        share = min(asked, self.memory_limit * libraries.WORKSPACE_SHARE)
        return max(1, int(share // least)) * least
