"""Times every kernel call while a profile is open. Devices report to `current()`."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, Protocol


class Peak(NamedTuple):
    flops_per_second: float
    bytes_per_second: float


class Clock(Protocol):
    """What the profiler asks of a device."""

    name: str

    def mark(self) -> Any: ...
    def seconds_between(self, start: Any, end: Any) -> float: ...
    def peak(self) -> Peak: ...


class Span(NamedTuple):
    """One call. `start` and `end` are the device's own marks of time."""

    device: Clock
    phase: str
    layer: str
    kernel: str
    start: Any
    end: Any
    flops: int
    traffic: int

    @property
    def seconds(self) -> float:
        return self.device.seconds_between(self.start, self.end)


class Profile:
    """The kernel calls made inside `with gpunewton.profile()`. Print it for a table."""

    def __init__(self) -> None:
        self.spans: list[Span] = []
        self.phase = "other"
        self.candidates: dict[str, str] = {}  # the kernels that a GPU chose, by layer

    def record(
        self,
        device: Clock,
        layer: str,
        kernel: str,
        start: Any,
        end: Any,
        flops: int,
        traffic: int,
    ) -> None:
        self.spans.append(Span(device, self.phase, layer, kernel, start, end, flops, traffic))

    @contextmanager
    def timing(
        self, device: Clock, layer: str, kernel: str, flops: int, traffic: int
    ) -> Iterator[None]:
        start = device.mark()
        yield
        self.record(device, layer, kernel, start, device.mark(), flops, traffic)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One dict for each backend, phase, layer and kernel, in order of first call."""
        groups: dict[tuple[str, str, str, str], list[Span]] = {}
        for span in self.spans:
            key = (span.device.name, span.phase, span.layer, span.kernel)
            groups.setdefault(key, []).append(span)
        times = {key: sum(span.seconds for span in spans) for key, spans in groups.items()}
        total = sum(times.values())
        rows = []
        for key, spans in groups.items():
            seconds = max(times[key], 1e-12)
            flops = sum(span.flops for span in spans) / seconds
            traffic = sum(span.traffic for span in spans) / seconds
            peak = spans[0].device.peak()
            rows.append(
                dict(zip(("backend", "phase", "layer", "kernel"), key, strict=True))
                | {
                    "candidate": self.candidates.get(key[2]) if key[0] == "cuda" else None,
                    "calls": len(spans),
                    "seconds": seconds,
                    "share": seconds / max(total, seconds),
                    "gflops": flops / 1e9,
                    "gbytes_per_second": traffic / 1e9,
                    "of_peak_flops": flops / peak.flops_per_second,
                    "of_peak_bandwidth": traffic / peak.bytes_per_second,
                }
            )
        return rows

    def save_trace(self, path: str | os.PathLike[str]) -> None:
        """Writes the calls in the Chrome trace format, which Perfetto opens."""
        origins: dict[str, Any] = {}
        events = []
        for span in self.spans:
            origin = origins.setdefault(span.device.name, span.start)
            events.append(
                {
                    "name": f"{span.layer} {span.kernel}".strip(),
                    "cat": span.phase,
                    "ph": "X",
                    "ts": 1e6 * span.device.seconds_between(origin, span.start),
                    "dur": 1e6 * span.seconds,
                    "pid": 0,
                    "tid": list(origins).index(span.device.name),
                    "args": {"phase": span.phase, "flops": span.flops, "bytes": span.traffic},
                }
            )
        Path(path).write_text(json.dumps({"traceEvents": events, "displayTimeUnit": "ms"}))

    def __str__(self) -> str:
        width = max([9, *(len(row["layer"]) + 1 for row in self.rows)])
        lines = [
            f"{'phase':<10}{'layer':<{width}}{'kernel':<26}{'calls':>6}{'ms':>10}{'share':>7}"
            f"{'GFLOP/s':>9}{'of peak':>8}{'GB/s':>8}{'of peak':>8}"
        ]
        lines += [
            f"{r['phase']:<10}{r['layer']:<{width}}{r['kernel']:<26}{r['calls']:>6}"
            f"{1e3 * r['seconds']:>10.2f}{r['share']:>7.1%}{r['gflops']:>9.1f}"
            f"{r['of_peak_flops']:>8.0%}{r['gbytes_per_second']:>8.1f}{r['of_peak_bandwidth']:>8.0%}"
            for r in self.rows
        ]
        lines += [f"{layer}: {kernels}" for layer, kernels in self.candidates.items()]
        for name, device in {span.device.name: span.device for span in self.spans}.items():
            flops, traffic = device.peak()
            lines.append(
                f"measured peak of {name}: {flops / 1e9:.0f} GFLOP/s, {traffic / 1e9:.1f} GB/s"
            )
        return "\n".join(lines)


def fastest(clock: Clock, job: Callable[[], object], repeats: int = 5) -> float:
    """In seconds."""
    runs = [(clock.mark(), job(), clock.mark()) for _ in range(repeats)]
    return max(min(clock.seconds_between(start, end) for start, _, end in runs), 1e-9)


_current: ContextVar[Profile | None] = ContextVar("profile", default=None)
current = _current.get


@contextmanager
def reporting_to(recording: Profile | None) -> Iterator[None]:
    token = _current.set(recording)
    try:
        yield
    finally:
        _current.reset(token)


def paused() -> Any:
    return reporting_to(None)


@contextmanager
def profile() -> Iterator[Profile]:
    """Times the kernels that this thread runs inside the block.

    >>> import gpunewton as gn, numpy as np
    >>> net = gn.Network((4, 4, 1), [gn.Dense(2)])
    >>> f = gn.Objective(net, np.ones((3, 4, 4)), [0, 1, 0], backend="numpy")
    >>> with gn.profile() as p:
    ...     value = f.value(net.init())
    >>> {row["phase"] for row in p.rows}
    {'value'}
    """
    recording = Profile()
    with reporting_to(recording):
        yield recording


@contextmanager
def phase(name: str) -> Iterator[None]:
    recording = current()
    if recording is None:
        yield
        return
    outer, recording.phase = recording.phase, name
    try:
        yield
    finally:
        recording.phase = outer
