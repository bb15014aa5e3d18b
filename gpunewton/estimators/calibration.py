"""Finds the temperature that makes a model's probabilities honest (Guo and others 2017).

The outputs are divided by it. Label smoothing leaves them too small, and a network that has learnt
a small set by heart too large. Only images that it was not trained on can show which.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev, chebpts2

# What is expected before any image is seen, and how far its logarithm may be off. They were read
# off held-out training images of TrashNet, CIFAR-10, MNIST and Fashion-MNIST.
_UNDER_SMOOTHING = 0.6
_BY_HEART = 1.5
_SPREAD = 0.4
_LOG_RATIOS = np.linspace(-2.5, 2.5, 251)  # to the expected temperature
_TRIED_LOG_RATIOS = _LOG_RATIOS[-1] * chebpts2(25)  # the loss is smooth between them


def expected_temperature(smoothing: float, learns_by_heart: bool = False) -> float:
    if smoothing:
        return _UNDER_SMOOTHING
    return _BY_HEART if learns_by_heart else 1.0


def tried_temperatures(expected: float) -> list[float]:
    return (expected * np.exp(_TRIED_LOG_RATIOS)).tolist()


def temperature(losses: np.ndarray, weights: np.ndarray, expected: float) -> float:
    """From each image's loss at each temperature that was tried, and how many independent images
    it counts for. It is the posterior's mean, which a few images cannot throw far."""
    sums = weights @ losses
    if not np.isfinite(sums).all():
        return expected
    curve = Chebyshev.fit(_TRIED_LOG_RATIOS, sums, len(sums) - 1)
    surprise = curve(_LOG_RATIOS) + (_LOG_RATIOS / _SPREAD) ** 2 / 2
    log_ratio = np.average(_LOG_RATIOS, weights=np.exp(surprise.min() - surprise))
    return expected * float(np.exp(log_ratio))
