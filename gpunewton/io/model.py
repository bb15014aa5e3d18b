"""A trained model: all that prediction needs, on the host and for any backend."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..data.preprocessing import Preprocessing
from ..data.reading import Reading
from ..nn.network import Network
from ..solvers.base import Iteration

# One class an image, several labels, one real value, or several.
TASKS = ("class", "labels", "value", "values")


class Run(NamedTuple):
    """A solver's state, and what run it belongs to."""

    identity: dict[str, Any]
    value: float
    numbers: dict[str, float]
    arrays: dict[str, np.ndarray]  # with "theta", unless that is the model's
    kernels: dict[str, str] | None = None  # that a GPU chose by timing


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
    run: Run | None = None  # if training can go on from here
    task: str = "class"
    target_units: np.ndarray | None = None  # each output's zero and unit; θ is in those terms

    def theta_for_targets(self) -> np.ndarray:
        """With which the outputs are in the targets' own units."""
        if self.target_units is None:
            return self.theta
        theta, (zero, unit) = self.theta.copy(), self.target_units
        weights, bias = self.network.affines[-1].split(theta)
        weights *= unit[:, None]
        bias[:] = bias * unit + zero
        return theta

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release have `resizes`, and nothing after it."""
        if "resizes" in state:
            state = state | {"settings": {}}
            state["reading"] = reading_of_version_1(state.pop("resizes"))
        vars(self).update(state)


def reading_of_version_1(resizes: bool) -> Reading:
    """Those models saw EMNIST's images as they are stored, on their sides."""
    return Reading(resize="stretch" if resizes else None, turn_emnist=False)
