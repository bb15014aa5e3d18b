"""What the `cpu` backend tells the profiler: each kernel's share of a run, and the peaks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...support.profiling import Peak, Profile
from ..device import Backend
from .library import aligned_empty
from .program import Program, Shared, Step, Summed, bytes_per_image

_READ_BYTES = 2**29  # far more than any cache
_READ_JACOBIAN = ("hadamard", "hadamard_transpose", "explicit_product", "explicit_transpose")


def _traffic(step: Step, images: int, flops: int, real_bytes: int) -> int:
    """The bytes of a step's operands, wherever they lie."""
    if step.kernel.name in _READ_JACOBIAN:
        return flops // 2 * real_bytes  # only its live part is read
    return images * sum(
        bytes_per_image(operand)
        for operand in step.operands[:4]  # a fifth is only fetched ahead
        if not isinstance(operand, Shared | Summed)
    )


def report(
    recording: Profile, backend: Backend, program: Program, tallies: np.ndarray, start: float
) -> None:
    """The kernels ran interleaved, so each gets its share of the wall time, end to end."""
    seconds_per_tick = (backend.mark() - start) / max(1, int(tallies[:, 0].sum()))
    for step, (ticks, flops) in zip(program.steps, tallies.tolist(), strict=True):
        end = start + ticks * seconds_per_tick
        traffic = _traffic(step, program.images, flops, backend.dtype.itemsize)
        recording.record(backend, step.layer, step.kernel.name, start, end, flops, traffic)
        start = end


def peak(operations_per_second: Callable[..., float], threads: int, dtype: np.dtype) -> Peak:
    rows = 96 * threads
    results = np.zeros((rows, 16), dtype)
    values = aligned_empty((rows, _READ_BYTES // rows // dtype.itemsize), dtype)
    values.fill(0)
    return Peak(
        operations_per_second("peak_arithmetic", 10**5, results),
        operations_per_second("peak_memory", values.shape[1], values, results) * dtype.itemsize,
    )
