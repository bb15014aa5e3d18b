"""Launches batch normalisation in training, with the activation that follows it.

The CPU keeps the activation's slopes and sums each image alone. A GPU is short of bandwidth and not
of arithmetic, so it finds the slopes again, and sums as much of a group in a block as it can.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ..operations import Activated, Cotangents, GradientSum, Trace, row_count
from . import notes
from .kernels import THREADS, Argument, Grid, ceil_div, widest
from .node_kernels import CudaFamilyOperation, norm_lanes

_LEAST_RUN = 8  # pixels of a thread, which repay a block's sums
_CACHED_RUN = 32  # pixels of a thread, which are still in the cache when it reads them again
_BLOCKS_TO_FILL = 8  # a multiprocessor, a few times over
_MOST_PARTS = 256  # of a group, all of whose sums each of its blocks reads


class _Stages(IntFlag):
    SUMS = 1
    FINISHES = 2


class _Parts(NamedTuple):
    """Of each group."""

    number: int
    run: int  # the pixels of one


class _Kept(NamedTuple):
    weights: Array
    inputs: Array
    statistics: Array


class CudaGroupedNorm(CudaFamilyOperation):
    def _slabs_and_teams(self) -> tuple[int, int]:
        channels, dtype = self.node.out_channels, self._device.dtype
        lanes = norm_lanes(channels, dtype)
        return ceil_div(channels, lanes * widest(channels, dtype)), THREADS // lanes

    def _parts(self, images: int) -> _Parts:
        """One, which takes a single launch, unless that would leave much of the GPU idle."""
        node, multiprocessors = self.node, self._device.gpu.multiprocessors
        slabs, teams = self._slabs_and_teams()
        blocks = slabs * ceil_div(images, node.group)
        pixels = node.positions * min(images, node.group)
        if blocks >= multiprocessors and pixels <= _CACHED_RUN * teams:
            return _Parts(1, pixels)
        number = min(ceil_div(_BLOCKS_TO_FILL * multiprocessors, blocks), _MOST_PARTS)
        run = teams * max(_LEAST_RUN, ceil_div(pixels, number * teams))
        return _Parts(ceil_div(pixels, run), run)

    def _stage(
        self,
        job: str,
        stages: _Stages,
        parts: _Parts,
        read: Sequence[Array],
        sums: Array,
        finishing: Sequence[Argument],
    ) -> None:
        """`read` has the weights and then the inputs. `sums` has a row for each part."""
        images = len(read[1])
        if stages == _Stages.SUMS:  # or a profile would count them as traffic
            finishing = [each if isinstance(each, int) else None for each in finishing]
        arguments = *read, sums, np.int64(images), *parts, int(stages), *finishing
        flops = 4 * images * self.node.outputs
        grid = Grid((len(sums) * self._slabs_and_teams()[0],))
        self._device.launch(self.node, self._module, self._kernels[job], flops, grid, *arguments)

    def _run(self, job: str, read: Sequence[Array], result: Array, *more: Argument) -> Array:
        """It returns the parts' sums, and with no `result` finds only those."""
        images = len(read[1])
        parts = self._parts(images)
        all_parts = parts.number * ceil_div(images, self.node.group)
        sums = self._device.result(all_parts, self.node.parameter_count)
        if result is None:
            launches = [_Stages.SUMS]
        elif parts.number == 1:
            launches = [_Stages.SUMS | _Stages.FINISHES]
        else:
            launches = [_Stages.SUMS, _Stages.FINISHES]
        for stages in launches:
            self._stage(job, stages, parts, read, sums, (result, *more))
        return sums

    def apply(
        self, weights: Array, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        node, images = self.node, len(inputs[0])
        result = self._device.result(images, node.outputs)
        groups = ceil_div(images, node.group)
        statistics = self._device.result(groups, 2, node.out_channels) if records else None
        read, peak = (weights, inputs[0], notes.peak_of(inputs[0])), notes.peak_to_fill(result)
        self._run("forward", read, result, statistics, peak, *self._copying(result, peak))
        trace = Trace(pattern=_Kept(weights, inputs[0], statistics)) if records else Trace()
        return Activated(result, None) if self.family.activates else result, trace

    def push_forward(
        self, weights: Array, trace: Trace, direction: Array, moved: Sequence[Array]
    ) -> Array:
        result = self._device.result(*trace.pattern.inputs.shape)
        read = *trace.pattern, direction, moved[0]
        self._run("tangent", read, result, notes.peak_to_fill(result))
        return result

    def _read_back(self, trace: Trace, cotangent: Array) -> tuple[Array, ...]:
        assert row_count(self.node, cotangent) == 1, "images in groups have no Jacobian"
        return *trace.pattern, cotangent

    def pull_back(
        self,
        weights: Array,
        trace: Trace,
        cotangent: Array,
        waiting: Cotangents,
        total: GradientSum,
    ) -> None:
        (source,) = self.node.reads
        result = peak = None
        if waiting.wants(source):
            result = self._device.result(len(cotangent), 1, self.node.inputs)
            peak = notes.peak_to_fill(result)
        elif total is None:
            return
        sums = self._run("transpose", self._read_back(trace, cotangent), result, peak)
        if total is not None:
            self._add_blocks(sums, total)
        if result is not None:
            waiting.add(source, result)

    def store(self, trace: Trace, cotangent: Array) -> Array:
        sums = self._device.result(len(cotangent), 1, self.node.parameter_count)
        single_images = _Parts(self.node.group, self.node.positions)
        read = self._read_back(trace, cotangent)
        self._stage("transpose", _Stages.SUMS, single_images, read, sums, (None, None))
        return sums
