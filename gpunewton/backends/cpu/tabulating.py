"""GELU as a polynomial on each of 16 intervals, for a CPU whose vectors hold a table of 16 floats.

It is relu(x) + tail(|x|), where tail(a) is its value at -a. The tail is smooth, and below 3e-8 in
the last interval, where it is taken as zero. kernels/cpu/elementwise.c evaluates it.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ...nn.layers.activation import Elementwise
from ...support.formulas import Rule
from .tiling import Target

_FUNCTIONS = ("gelu", "gelu_tanh")
_INTERVALS = 16
_DENSITY = 2.5  # intervals in a unit of x
_DEGREE = 6  # with which the slope too is within 2e-7


@cache
def _table(rule: Rule) -> str:
    # These points take in an interval's ends and centre, so the pieces meet, and zero stays zero.
    points = np.sin(np.linspace(-np.pi / 2, np.pi / 2, _DEGREE + 1)) / 2
    tails = rule.formula(-(points[:, None] + np.arange(_INTERVALS)) / _DENSITY)[0]
    powers = np.linalg.solve(np.vander(points, increasing=True), tails)
    powers[0] = tails[_DEGREE // 2]
    powers[:, -1] = 0
    rows = ("{" + ", ".join(f"{each:.9e}f" for each in row) + "}" for row in powers)
    return f"#define DENSITY {_DENSITY}f\n#define TABLE {{{', '.join(rows)}}}\n"


def table_for(node: Elementwise, target: Target) -> str:
    """In C, or nothing where the formula must serve."""
    suits = node.function in _FUNCTIONS and (target.real_bytes, target.lanes) == (4, _INTERVALS)
    return _table(node.rule) if suits else ""
