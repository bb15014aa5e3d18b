"""The update that K-FAC and `BatchNewton` share: a step is cut to a trust region, and gathers
momentum. These are formulas, which each solver composes into one `Rule`.

Each adds its move to the velocity itself: the order of those two products decides which of them a
compiler fuses with the sum, and so the last bits of a seeded run.
"""

from __future__ import annotations

from ..support.formulas import Number, Tally, Vector, maximum, sqrt

LEAST_DAMPING = 1e-5  # below it, singular factors throw a run off in float32


def trusted_size(reach: Tally, length2: Tally, least_length2: Tally) -> Tally:
    """What scales a direction to `reach` in the curvature's norm, in which its square is `length2`.
    `least_length2` bounds it where the gradient is small."""
    return reach / sqrt(maximum(length2, least_length2))


def moved(
    theta: Vector, velocity: Vector, move: Vector, kept: Tally, momentum: Number, ahead: Number
) -> Vector:
    """θ is scaled by `kept`, and follows the `velocity`, which has taken `move` up already. `ahead`
    is the share of the step that looks ahead: 1 is Nesterov's rule, and 0 the heavy ball."""
    foreseen = momentum * velocity + move
    return kept * theta + (ahead * foreseen + (1 - ahead) * velocity)
