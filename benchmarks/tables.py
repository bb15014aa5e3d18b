"""How a benchmark prints measured numbers, and Markdown tables of them."""

from __future__ import annotations

import math

import numpy as np


def figure(value: float) -> str:
    """With three significant digits, and no exponent."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    rounded = float(f"{value:.3g}")
    decimals = max(0, 2 - math.floor(math.log10(abs(rounded))))
    return f"{rounded:,.{decimals}f}"


def ratio(first: np.ndarray, second: np.ndarray) -> str:
    """Of the totals over some rounds, and its range from round to round."""
    each = first / second
    return f"{first.sum() / second.sum():.2f} ({each.min():.2f} to {each.max():.2f})"


def row(*cells: object) -> None:
    texts = (figure(each) if isinstance(each, float) else str(each) for each in cells)
    print("|", " | ".join(texts), "|", flush=True)


def heading(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
