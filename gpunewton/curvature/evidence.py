"""The prior that makes the training data likeliest, under a Laplace approximation (MacKay 1992)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_MOST_ROUNDS = 500
_SETTLED = 1e-9
_TINY = 1e-12


class Evidence(NamedTuple):
    prior_precision: float
    loss_unit: float  # the loss over this is the negative log-likelihood; under noise σ, 2σ²
    log_evidence: float

    @property
    def prior_in_loss_units(self) -> float:
        return self.prior_precision * self.loss_unit


def best_evidence(
    eigenvalues: np.ndarray,
    weights2: float,
    loss: float,
    observations: float | None,
    noise2: float | None = None,
) -> Evidence:
    """From the eigenvalues of the summed loss's curvature, ‖θ‖², and the summed loss.

    With a number of `observations` the loss is squared. The variance of their noise is `noise2`,
    or else is estimated too.
    """
    weights2 = max(weights2, _TINY)
    prior = 1.0
    unit = 1.0 if noise2 is None else 2 * max(noise2, _TINY)
    for _ in range(_MOST_ROUNDS):
        earlier = prior * unit
        determined = float((eigenvalues / (eigenvalues + earlier)).sum())  # weights, by the data
        prior = max(determined, _TINY) / weights2
        if observations is not None and noise2 is None:
            unit = 2 * max(loss, _TINY) / max(observations - determined, 1.0)
        if abs(prior * unit - earlier) <= _SETTLED * earlier:
            break
    log_likelihood = -loss / unit - (observations or 0) / 2 * math.log(math.pi * unit)
    complexity = prior * weights2 + float(np.log1p(eigenvalues / (prior * unit)).sum())
    return Evidence(prior, unit, log_likelihood - complexity / 2)
