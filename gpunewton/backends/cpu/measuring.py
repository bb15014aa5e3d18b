"""What the `cpu` backend tells the profiler: each kernel's share of a run, and the peaks."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...support.profiling import Peak, Profile, fastest
from ..device import Device
from .library import Library, aligned_empty
from .program import Crew, Operand, Program, RecordedCall, Shared, Summed, bytes_per_image
from .signatures import BY_KERNEL

_READ_BYTES = 2**29  # far more than any cache


def _traffic(step: RecordedCall, images: int, flops: int, real_bytes: int) -> int:
    """The bytes of a step's operands, wherever they lie."""
    if step.kernel.reads_jacobian:
        return flops // 2 * real_bytes  # only its live part is read
    named = zip(BY_KERNEL[step.kernel.name].operands, step.operands, strict=True)
    return images * sum(
        bytes_per_image(operand)
        for name, operand in named
        if name != "extra"
        and not isinstance(operand, Shared | Summed | None)  # may be only fetched
    )


def report(
    recording: Profile, device: Device, program: Program, tallies: np.ndarray, start: float
) -> None:
    """The kernels ran interleaved, so each gets its share of the wall time, end to end."""
    seconds_per_tick = (device.mark() - start) / max(1, int(tallies[:, 0].sum()))
    for step, (ticks, flops) in zip(program.steps, tallies.tolist(), strict=True):
        end = start + ticks * seconds_per_tick
        traffic = _traffic(step, program.images, flops, device.dtype.itemsize)
        recording.record(device, step.layer, step.kernel.name, start, end, flops, traffic)
        start = end


def peak(device: Device, library: Library, crew: Crew) -> Peak:
    def operations_per_second(kernel: str, option: int, **operands: Operand) -> float:
        program = Program()
        program.add("", library.kernel(kernel), option, operands)
        tallies: Any = program.run(crew, tally=True)
        return float(tallies[0, 1] / fastest(device, partial(program.run, crew, tally=False)))

    rows, dtype = 96 * crew.threads, device.dtype
    results = np.zeros((rows, 16), dtype)
    values = aligned_empty((rows, _READ_BYTES // rows // dtype.itemsize), dtype)
    values.fill(0)
    return Peak(
        operations_per_second("peak_arithmetic", 10**5, result=results),
        operations_per_second("peak_memory", values.shape[1], values=values, result=results)
        * dtype.itemsize,
    )
