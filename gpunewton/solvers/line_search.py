"""Backtracking line search."""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Array
from ..objective import Objective
from .base import State
from .cg import Direction


class Step(NamedTuple):
    size: float
    theta: Array
    value: float
    gradient: Array | None


def backtrack(
    f: Objective, state: State, direction: Direction, eta: float, max_backtracks: int
) -> Step | None:
    """The largest of 1, 1/2, 1/4, ... that decreases f enough, or None. NaN never does."""
    # A step of the last size is usually accepted, so its forward pass serves the next gradient too.
    likely = state.history[-1].step_size if state.history else 1.0
    for halvings in range(max_backtracks + 1):
        size = 0.5**halvings
        theta = state.theta + size * direction.vector
        value, gradient = f.value_and_gradient(theta) if size == likely else (f.value(theta), None)
        if value <= state.value + eta * size * direction.slope:
            return Step(size, theta, value, gradient)
    return None
