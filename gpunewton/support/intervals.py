"""95% intervals for scores that were measured on some images."""

from __future__ import annotations

import math

import numpy as np

_NORMAL = 1.959964  # standard deviations


def of_share(share: float, images: float) -> tuple[float, float]:
    """Wilson's, for a share of independent images."""
    spread = _NORMAL**2 / images
    middle = (share + spread / 2) / (1 + spread)
    half = math.sqrt(spread * (share * (1 - share) + spread / 4)) / (1 + spread)
    return max(0.0, middle - half), min(1.0, middle + half)


def independent_images(weights: np.ndarray, groups: np.ndarray) -> float:
    """How many the images are worth, where those of a group are copies (Kish 1965)."""
    totals = np.bincount(groups, weights)
    return float(totals.sum() ** 2 / (totals @ totals))


def of_r_squared(
    predicted: np.ndarray, true: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> tuple[float, float]:
    """Of the mean over the columns, by the delta method on the logarithm of 1 - R². Squared errors
    have a long tail that few images seldom show, so the side towards worse is the wider."""
    from scipy.special import stdtrit

    shares = weights / weights.sum()
    errors = np.square(predicted - true)
    spreads = np.square(true - shares @ true)
    varies = shares @ spreads > 0
    images = independent_images(weights, groups)
    if not varies.all() or images < 3:
        return -math.inf, 1.0
    ratios = (shares @ errors) / (shares @ spreads)
    if not (unexplained := float(ratios.mean())) > 0:
        return 1.0, 1.0
    effects = ((errors - ratios * spreads) / (shares @ spreads)).mean(axis=1) / unexplained
    deviation = float(np.linalg.norm(np.bincount(groups, shares * effects)))
    half = stdtrit(images - 2, 0.975) * deviation * math.sqrt(images / (images - 2))
    return 1 - unexplained * math.exp(half + deviation**2), 1 - unexplained * math.exp(-half)
