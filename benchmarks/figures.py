"""How a benchmark prints a measured number."""

from __future__ import annotations

import math


def figure(value: float) -> str:
    """With three significant digits, and no exponent."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    rounded = float(f"{value:.3g}")
    decimals = max(0, 2 - math.floor(math.log10(abs(rounded))))
    return f"{rounded:,.{decimals}f}"
