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
from .activating import CudaCopying
from .copies import NO_COPY, new_result
from .kernels import THREADS, Argument, Grid, ceil_div, widest
from .node_kernels import norm_lanes

_LEAST_RUN = 8  # pixels of a thread, which repay a block's sums
_CACHED_RUN = 32  # pixels of a thread, which are still in the cache when it reads them again
_BLOCKS_TO_FILL = 8  # a multiprocessor, a few times over
_MOST_PARTS = 256  # of a group, all of whose sums each of its blocks reads
_NOTHING_BACK = (None, None, None, 0, None, None, *NO_COPY)  # the transpose's last operands


class _Stages(IntFlag):
    SUMS = 1
    FINISHES = 2


class _Parts(NamedTuple):
    """Of each group."""

    number: int
    run: int  # the pixels of one


class _Kept(NamedTuple):
    read: tuple[Array, Array, Array]  # the weights, the inputs and the statistics
    # With these two, the transpose writes the responses of the wide layer before it.
    gain_peak: Array
    choice: Array


class CudaGroupedNorm(CudaCopying):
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

    def _run(
        self, job: str, read: Sequence[Array], finishing: Sequence[Argument], finishes: bool = True
    ) -> Array:
        """It returns the parts' sums."""
        images = len(read[1])
        parts = self._parts(images)
        all_parts = parts.number * ceil_div(images, self.node.group)
        sums = self._device.result(all_parts, self.node.parameter_count)
        if not finishes:
            launches = [_Stages.SUMS]
        elif parts.number == 1:
            launches = [_Stages.SUMS | _Stages.FINISHES]
        else:
            launches = [_Stages.SUMS, _Stages.FINISHES]
        for stages in launches:
            self._stage(job, stages, parts, read, sums, finishing)
        return sums

    def apply(
        self, weights: Array, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        node, device, (first,) = self.node, self._device, inputs
        shape, groups = (len(first), node.outputs), ceil_div(len(first), node.group)
        statistics = device.result(groups, 2, node.out_channels) if records else None
        narrows_back = records and self._neighbours.cotangents and not keeps_choice
        gain_peak = notes.new_peak() if narrows_back else None
        result, written = new_result(device, shape, self._neighbours.outputs, keeps_choice)
        finishing = notes.peak_of(first), statistics, gain_peak, *written
        self._run("forward", (weights, first), finishing)
        kept = _Kept((weights, first, statistics), gain_peak, notes.choice_of(first))
        output = Activated(result, None) if self.family.activates else result
        return output, Trace(pattern=kept) if records else Trace()

    def push_forward(
        self, weights: Array, trace: Trace, direction: Array, moved: Sequence[Array]
    ) -> Array:
        _, inputs, _ = read = trace.pattern.read
        result = self._device.result(*inputs.shape)
        self._run("tangent", (*read, direction, moved[0]), (result, notes.peak_to_fill(result)))
        return result

    def _read_back(self, trace: Trace, cotangent: Array) -> tuple[Array, ...]:
        assert row_count(self.node, cotangent) == 1, "images in groups have no Jacobian"
        return *trace.pattern.read, cotangent

    def _passed_back(self, kept: _Kept, cotangent: Array) -> tuple[Array, Sequence[Argument]]:
        """The input's cotangent, and the operands that finish it."""
        peaks = kept.gain_peak, notes.peak_of(cotangent)
        copier = None if any(each is None for each in peaks) else self._neighbours.cotangents
        shape = len(cotangent), 1, self.node.inputs
        result, written = new_result(self._device, shape, copier, is_inspected=False)
        pooling = (kept.choice, copier.frame.pool**2) if copier else (None, 0)
        return result, (*peaks, *pooling, *written)

    def pull_back(
        self,
        weights: Array,
        trace: Trace,
        cotangent: Array,
        waiting: Cotangents,
        total: GradientSum,
    ) -> None:
        (source,) = self.node.reads
        read = self._read_back(trace, cotangent)
        if waiting.wants(source):
            result, finishing = self._passed_back(trace.pattern, cotangent)
            sums = self._run("transpose", read, finishing)
            waiting.add(source, result)
        elif total is not None:
            sums = self._run("transpose", read, _NOTHING_BACK, finishes=False)
        if total is not None:
            self._add_blocks(sums, total)

    def store(self, trace: Trace, cotangent: Array) -> Array:
        sums = self._device.result(len(cotangent), 1, self.node.parameter_count)
        single_images = _Parts(self.node.group, self.node.positions)
        read = self._read_back(trace, cotangent)
        self._stage("transpose", _Stages.SUMS, single_images, read, sums, _NOTHING_BACK)
        return sums
