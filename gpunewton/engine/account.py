"""The one account of a job's memory: what it may use, what it holds, and what is left."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ..backends.device import Device
from ..support import checks
from ..support.arrays import spans
from ..support.checks import format_bytes

HEADROOM = 0.85  # for the allocator, and for what the account leaves out
_PIECE_BYTES = 2**25  # past which larger pieces gain nothing
_PIECE_SHARE = 1 / 16  # of a limit


def byte_limit(memory_limit: int | str | None) -> float:
    return math.inf if memory_limit is None else checks.byte_count("memory_limit", memory_limit)


def piece_bytes(limit: float) -> float:
    """For work beside the passes that is done a piece at a time, such as decoding images."""
    return min(_PIECE_BYTES, _PIECE_SHARE * limit)


def pieces(count: int, bytes_each: int, limit: float, group: int = 1) -> list[slice]:
    """Of whole groups."""
    return spans(count, group * max(1, int(piece_bytes(limit) // (group * bytes_each))))


class Account:
    def __init__(self, device: Device, limit: float) -> None:
        self.device = device
        self.limit = limit
        self.resident: dict[str, int] = {}  # bytes that are held all the while, by their purpose

    @property
    def held(self) -> int:
        return sum(self.resident.values())

    def room(self) -> float:
        """The user's limit, or what the device has free if that is less."""
        return min(self.limit, self.device.memory_budget())

    def spare(self) -> float:
        """What may be planned beside all that is held."""
        return HEADROOM * self.room() - self.held

    def require(self, what: str, size: int, beside: int = 0) -> None:
        """Refuses at once if so many bytes cannot fit `beside` those of the work itself."""
        if size + beside <= self.spare():
            return
        needed = (self.held + beside + size) / HEADROOM
        room = self.room()
        bound = "memory_limit is" if room == self.limit else "the memory that is free is"
        raise MemoryError(
            f"{what} would take {format_bytes(size)}, and {format_bytes(needed)} in all, but "
            f"{bound} {format_bytes(room)}; raise that, or ask for fewer images or trainable layers"
        )

    @contextmanager
    def set_aside(self, what: str, size: int, beside: int = 0) -> Iterator[None]:
        self.require(what, size, beside)
        self.resident[what] = size
        try:
            yield
        finally:
            del self.resident[what]
