"""Where `BatchNewton` starts. Its steps are measured by the loss, so that must be in scale.

The yardstick is the blank loss, of trained weights that are all zero: what a network scores that
knows nothing, such as ln 10 for ten classes.
"""

from __future__ import annotations

import numpy as np

from ..support.arrays import Array
from .problem import Problem

_OUT_OF_SCALE = 4.0  # times the blank loss
_IN_SCALE = 2.0
_SCALING = 0.8  # of every trained weight, at a time
_MOST_SCALINGS = 100


def _loss(f: Problem, theta: Array, images: np.ndarray) -> float:
    trained = theta[f.penalty.trained]
    (length2,) = f.algebra.dots((trained, trained))
    return f.batch_value(theta, images) - f.penalty.weight_decay * length2 / 2


def _scaled(f: Problem, theta: Array, factor: float) -> Array:
    """What does not train stays, as it may be a divisor."""
    scaled = f.algebra.copy(theta)
    trained = scaled[f.penalty.trained]
    f.algebra.combine(factor, trained, out=trained)
    return scaled


def _scaled_down(f: Problem, theta: Array, sample: np.ndarray, wanted: float) -> Array:
    """For as long as that lowers the loss."""
    loss = _loss(f, theta, sample)
    for _ in range(_MOST_SCALINGS):
        if loss <= wanted:
            break
        smaller = _scaled(f, theta, _SCALING)
        before, loss = loss, _loss(f, smaller, sample)
        if not loss < before:
            break
        theta = smaller
    return theta


def start_from(f: Problem, theta: Array, sample: np.ndarray) -> tuple[Array, float]:
    """θ and the blank loss. Outputs that are far too large, as on raw bytes, saturate the softmax.
    The curvature then vanishes and bounds no step, so such weights are scaled down first."""
    zeros = _scaled(f, theta, 0.0)
    for images in (sample, np.arange(f.count)):  # one odd image can mislead a sample
        blank = f.batch_value(zeros, images)
        if _loss(f, theta, images) < _OUT_OF_SCALE * blank:
            break
    else:
        if blank > 0:
            theta = _scaled_down(f, theta, sample, _IN_SCALE * blank)
    return theta, blank
