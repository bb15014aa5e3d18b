"""Backtracking line search."""

from __future__ import annotations

from typing import NamedTuple

from ..support.arrays import Array
from .base import State
from .cg import Direction
from .problem import Problem


class Accepted(NamedTuple):
    size: float
    theta: Array
    value: float
    gradient: Array | None


def backtrack(
    f: Problem, state: State, direction: Direction, eta: float, max_backtracks: int
) -> Accepted | None:
    """The largest of 1, 1/2, 1/4, ... that decreases f enough, or None. NaN never does."""
    # The accepted step's forward pass can serve the next gradient too. A wrong guess wastes twice
    # what a right one saves, so guess only while the size is steady.
    recent = {record.step_size for record in state.history[-3:]} or {1.0}
    for halvings in range(max_backtracks + 1):
        size = 0.5**halvings
        theta = f.algebra.combine(1.0, state.theta, size, direction.vector)
        likely = recent == {size}
        value, gradient = f.value_and_gradient(theta) if likely else (f.value(theta), None)
        if value <= state.value + eta * size * direction.slope:
            return Accepted(size, theta, value, gradient)
    return None
