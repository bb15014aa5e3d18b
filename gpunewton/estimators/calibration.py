"""Finds the temperature that makes a model's probabilities honest (Guo and others 2017).

The outputs are divided by it. Label smoothing leaves them too small, and a network that has learnt
a small set by heart too large. Only images that it was not trained on can show which.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev, chebpts2

from ..engine.ranks import Ranks
from .examples import Examples, held_out

_MOST_IMAGES = 500  # more would hardly change the temperature
_MOST_JUDGED = 2000  # of a validation set
_SHARE = 0.05  # of the training images
_FEWEST_IMAGES = 20
_FEWEST_OF_A_CLASS = 10  # a rarer class keeps all its images
# What is expected before any image is seen, and how far its logarithm may be off. Both were read
# off held-out training images of TrashNet, CIFAR-10, MNIST and Fashion-MNIST.
_UNDER_SMOOTHING = 0.6
_SPREAD = 0.4
_LOG_RATIOS = np.linspace(-2.5, 2.5, 251)  # to the expected temperature
_TRIED_LOG_RATIOS = _LOG_RATIOS[-1] * chebpts2(25)  # the loss is smooth between them


def images_to_set_aside(images: int) -> int:
    count = min(int(_SHARE * images), _MOST_IMAGES)
    return count if count >= _FEWEST_IMAGES else 0


def set_aside(examples: Examples, count: int, seed: int, ranks: Ranks) -> np.ndarray:
    """A mask of this rank's examples, which takes about `count` of all."""
    classes = examples.strata
    sizes = np.bincount(np.concatenate(ranks.gather(classes)))
    if np.median(sizes[sizes > 0]) < _FEWEST_OF_A_CLASS:
        return np.zeros(len(classes), bool)
    held = held_out(examples, count / sizes.sum(), seed, ranks)
    return held & (sizes[classes] >= _FEWEST_OF_A_CLASS)


def rows_to_judge(targets: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Of this rank's, without those whose label is none of the classes."""
    numbers = ranks.before(len(targets)) + np.arange(len(targets))
    is_taken = numbers % max(1, ranks.total(len(targets)) // _MOST_JUDGED) == 0
    return np.flatnonzero(is_taken & (targets >= 0) if targets.ndim == 1 else is_taken)


def expected_temperature(smoothing: float) -> float:
    return _UNDER_SMOOTHING if smoothing else 1.0


def tried_temperatures(expected: float) -> list[float]:
    return (expected * np.exp(_TRIED_LOG_RATIOS)).tolist()


def temperature(
    losses: np.ndarray, weights: np.ndarray | None, expected: float, ranks: Ranks
) -> float:
    """From each image's loss at each temperature that was tried. It is the posterior's mean, which
    a few images cannot throw far."""
    weights = np.ones(len(losses)) if weights is None else weights
    sums = ranks.total(weights @ losses)
    weight = ranks.total(weights.sum())
    images = ranks.total(len(losses))
    if not weight or not np.isfinite(sums).all():
        return expected
    curve = Chebyshev.fit(_TRIED_LOG_RATIOS, sums * images / weight, len(sums) - 1)
    surprise = curve(_LOG_RATIOS) + (_LOG_RATIOS / _SPREAD) ** 2 / 2
    log_ratio = np.average(_LOG_RATIOS, weights=np.exp(surprise.min() - surprise))
    return expected * float(np.exp(log_ratio))
