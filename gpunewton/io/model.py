"""A trained model: all that prediction needs, on the host and for any backend."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..data.preprocessing import Preprocessing
from ..data.reading import Reading
from ..nn.network import Network
from ..solvers.base import Iteration
from .migrations import migrated_model_state

# One class an image, several labels, one real value, or several.
TASKS = ("class", "labels", "value", "values")


class Run(NamedTuple):
    """A solver's state, and what run it belongs to."""

    identity: dict[str, Any]
    value: float
    numbers: dict[str, float]
    arrays: dict[str, np.ndarray]  # with "theta", unless that is the model's
    kernels: dict[str, str] | None = None  # that a GPU chose by timing
    sizes: list[dict[str, Any]] | None = None  # each rank's chunks and layouts
    is_final: bool = False  # of a finished model, which has no state but Newton's


class Posterior(NamedTuple):
    """What a Laplace approximation adds to its model."""

    numbers: dict[str, Any]
    arrays: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Model:
    network: Network
    theta: np.ndarray
    classes: np.ndarray  # or the names of the outputs
    preprocessing: Preprocessing
    loss: str
    history: list[Iteration]
    status: str
    reading: Reading = field(default_factory=Reading)  # of its training data
    settings: dict[str, Any] = field(default_factory=dict)  # the estimator's, when it was fitted
    run: Run | None = None  # if it was trained with a checkpoint
    task: str = "class"
    target_units: np.ndarray | None = None  # each output's zero and unit; θ is in those terms
    posterior: Posterior | None = None

    @property
    def temperature(self) -> float:
        """Outputs that are divided by it give calibrated probabilities."""
        return float(self.settings.get("temperature", 1.0))

    def theta_for_targets(self) -> np.ndarray:
        """A copy, with which the outputs are calibrated, or are in the targets' own units."""
        theta = self.theta.copy()
        weights, bias = self.network.head(theta)
        if self.target_units is None:
            weights /= self.temperature
            bias /= self.temperature
            return theta
        zero, unit = self.target_units
        weights *= unit[:, None]
        bias[:] = bias * unit + zero
        return theta

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrated_model_state(state))
