"""Checks of plain arguments. Each raises a ValueError that names the argument and its value."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

USER_ERRORS = (ValueError, OSError, MemoryError)
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def integer(name: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    raise ValueError(f"{name} must be an integer {bounds}, not {value!r}")


def number(name: str, value: object, interval: str) -> float:
    """`value` as a float, if it lies in an interval written like "(0, 1]"."""
    low, high = (float(end) for end in interval[1:-1].split(","))
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        above = real >= low if interval[0] == "[" else real > low
        below = real <= high if interval[-1] == "]" else real < high
        if above and below:
            return real
    raise ValueError(f"{name} must be a number in {interval}, not {value!r}")


def one_of(name: str, value: object, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def byte_count(name: str, value: object) -> int:
    """A number of bytes, or text such as "500MB" or "2GiB"."""
    if isinstance(value, str):
        parts = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
        if parts is None:
            raise ValueError(f"{name} must be a number of bytes or like '500MB', not {value!r}")
        value = float(parts[1]) * (1024 if parts[3] else 1000) ** _UNITS[parts[2] or ""]
    return int(number(name, value, "[1, inf)"))


def format_bytes(count: float) -> str:
    for unit, size in [("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)]:
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count:.0f} B"


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be True or False, not {value!r}")
