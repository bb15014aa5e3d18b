"""What leaving a training image out does, whichever layers are taken to change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..nn.losses import softmax


class Effects(NamedTuple):
    rises: np.ndarray  # (asked images, training images)
    reach: np.ndarray  # how far the weights move without each training image, by the curvature


def log_odds(outputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Against each image's label, and their derivative by the outputs. Cross-entropy is softplus
    of these, and they are far nearer to linear in the weights than it is."""
    rivals = np.where(targets > 0, -np.inf, outputs)
    odds = np.logaddexp.reduce(rivals, axis=1) - (outputs * targets).sum(axis=1)
    return odds, softmax(rivals) - targets


def rises_by_odds(odds: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Of cross-entropy, for a row of changes in each image's log odds."""
    return np.asarray(np.logaddexp(0, odds[:, None] + changes) - np.logaddexp(0, odds[:, None]))
