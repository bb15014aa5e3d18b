"""What simple models say of each image when they are fitted on all the others.

Each has a closed form, so leaving an image out is exact and needs no second fit.
"""

from __future__ import annotations

import numpy as np

from ..support.arrays import Array, to_host
from .head import REAL, SQUARES_HELD, Workplace, principal_axes, turned

_WILD = 3  # times the median distance from the middle
_SCALE_FLOOR = 0.03  # of the features' mean variance, so that faint ones are not blown up
_LANDMARKS = 512  # for as many images. They grow with the fourth root, to keep the cost near linear
_MOST_LANDMARKS = 1024
_NEAR_SHARE = 0.05  # of all pairs
_FALL = 2.0  # of the logarithm of the kernel, out to the farthest of those
_LARGE = 2.0  # standard deviations
_FEW_FEATURES = 10  # among which a row's length says as much as its direction
_KERNELS_HELD = 4
_RIDGES = 10.0 ** np.arange(-4, 2.1, 0.75)  # in units of the mean eigenvalue
_SHRINKAGES = (0.1, 1.0, 10.0)  # likewise
_AT_THE_MIDDLE = 1e-3  # a weight in each class, which is all that a lone image leaves of it
_LEAST = 1e-12
_LEAST_EIGENVALUE = 1e-8  # of the kernel


def narrowed(features: np.ndarray, width: int) -> np.ndarray:
    """At most so many random mixtures of the features, which keep their distances roughly."""
    if features.shape[1] <= width:
        return features
    noise = np.random.default_rng(0).standard_normal((features.shape[1], width))
    return np.asarray(features @ np.linalg.qr(noise)[0].astype(features.dtype))


def standardised(features: np.ndarray, *, each_alone: bool) -> np.ndarray:
    """Each feature by its own spread, or all by one. A wild image is drawn in first, or it alone
    would set the spreads."""
    rows = features - np.median(features, axis=0).astype(np.float64)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    if bound := _WILD * np.median(lengths):
        rows *= (bound / np.maximum(lengths, bound))[:, None]
    variances = rows.var(axis=0)
    rows -= rows.mean(axis=0)
    mean = variances.mean() or 1.0
    rows /= np.sqrt(variances + _SCALE_FLOOR * mean if each_alone else mean)
    return rows


def directions(rows: np.ndarray) -> np.ndarray:
    """Of standardised rows. Rare large values and a long row's length say little of its class."""
    softened = _LARGE * np.arcsinh(rows / _LARGE)
    softened /= np.sqrt(np.einsum("ij,ij->i", softened, softened) + _FEW_FEATURES)[:, None]
    return np.asarray(softened)


def _landmark_count(place: Workplace, images: int) -> int:
    wanted = min(images, _LANDMARKS * (images / _LANDMARKS) ** 0.25, _MOST_LANDMARKS)
    fitting = place.spare() / REAL / (_KERNELS_HELD * images + (SQUARES_HELD + 2) * wanted)
    return max(2, int(min(wanted, fitting)))


def kernel_features(place: Workplace, rows: Array) -> Array:
    """Whose products are a Gaussian kernel, through some of the rows (Nyström's method)."""
    xp = place.device.xp
    count = _landmark_count(place, len(rows))
    landmarks = place.device.asarray(np.random.default_rng(0).permutation(len(rows))[:count], int)
    lengths2 = (rows * rows).sum(axis=1)
    kernel = rows @ (-2 * rows[landmarks].T)
    kernel += lengths2[:, None]
    kernel += lengths2[landmarks]
    among = to_host(kernel[landmarks])[np.triu_indices(count, 1)]
    near = max(np.quantile(among, _NEAR_SHARE), _NEAR_SHARE**2 * among.mean(), _LEAST)
    kernel *= -_FALL / float(near)
    xp.exp(kernel, out=kernel)
    values, vectors = place.device.algebra.eigenpairs(kernel[landmarks])
    return kernel @ (vectors / xp.sqrt(values + _LEAST_EIGENVALUE))


def by_ridge(place: Workplace, rows: Array, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Ridge regression's targets, under the regulariser that predicts them best."""
    device = place.device
    shares = weights / weights.sum()
    rows = rows - device.asarray(shares) @ rows
    axes, spreads = principal_axes(place, rows, weights)
    rows = turned(place, rows, axes)
    centred = targets - shares @ targets
    sums = rows.T @ device.asarray(weights[:, None] * centred)
    unit = float(to_host(spreads).mean()) or 1.0
    squares = rows * rows
    least, best = np.inf, centred
    for ridge in _RIDGES * unit:
        reciprocals = 1 / (spreads + ridge)
        leverages = shares + weights * to_host(squares @ reciprocals)
        errors = centred - to_host(rows @ (sums * reciprocals[:, None]))
        errors /= np.maximum(1 - leverages, _LEAST)[:, None]
        if (error := weights @ np.square(errors).sum(axis=1)) < least:
            least, best = error, errors
    return np.asarray(targets - best)


def by_discriminant(
    place: Workplace, rows: Array, marks: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """How near each class's mean is, by the classes' one covariance, for each of its shrinkages.

    `marks` has a row of booleans for each image. An image's `offset` from its class's mean is all
    that it adds to the covariance, which Sherman and Morrison's formula takes out again.
    """
    device = place.device
    rows = rows - device.asarray(weights / weights.sum()) @ rows
    sizes = weights @ marks + _AT_THE_MIDDLE
    means = device.asarray((marks * weights[:, None] / sizes).T) @ rows
    rows -= device.asarray(marks) @ means
    offsets = rows
    axes, spreads = principal_axes(place, offsets, weights)
    unit = max(float(to_host(spreads).sum()) / rows.shape[1], _LEAST)
    stretch = (1 / (1 - weights / (marks @ sizes)))[:, None]  # of an offset, without its image
    pull = weights[:, None] * stretch
    # The mean of few images is itself astray, which lengthens every distance from it.
    is_counted = marks & (weights[:, None] > 0)
    others = is_counted.sum(axis=0) - is_counted
    astray = np.where(others > 0, 1 + 1 / np.maximum(others, 1), 1)
    on_axes, means_on_axes = offsets @ axes, means @ axes
    found = []
    for ridge in (unit * each for each in _SHRINKAGES):
        # Products under the inverse covariance, which is 1 / ridge beside the axes.
        gains = 1 / (spreads + ridge) - 1 / ridge
        among = to_host((means_on_axes * gains) @ means_on_axes.T + means @ means.T / ridge)
        across = to_host(on_axes @ (means_on_axes * gains).T + offsets @ means.T / ridge)
        own = to_host(on_axes**2 @ gains + (offsets**2).sum(axis=1) / ridge)[:, None]
        apart2 = np.diag(among) + np.diag(among)[:, None] - 2 * among
        along = own + across[marks][:, None] - across  # the offset, and the way from each mean
        distances2 = 2 * along - own + apart2[marks.argmax(axis=1)]
        distances2 += pull * along**2 / np.maximum(1 - pull * own, _LEAST)
        distances2 *= np.where(marks, stretch**2, 1) / astray
        found.append(-np.log(distances2 + max(float(np.median(own)), _LEAST)))
    return found
