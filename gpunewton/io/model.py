"""A trained model: all that prediction needs, on the host and for any backend."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..data.preprocessing import Preprocessing
from ..data.reading import Reading
from ..nn.network import Network
from ..solvers.base import Iteration


class Run(NamedTuple):
    """A solver's state, and what run it belongs to."""

    identity: dict[str, Any]
    value: float
    numbers: dict[str, float]
    arrays: dict[str, np.ndarray]  # with "theta", unless that is the model's


@dataclass(frozen=True, eq=False)
class Model:
    network: Network
    theta: np.ndarray
    classes: np.ndarray
    preprocessing: Preprocessing
    loss: str
    history: list[Iteration]
    status: str
    reading: Reading = field(default_factory=Reading)  # of its training data
    settings: dict[str, Any] = field(default_factory=dict)  # the estimator's, when it was fitted
    run: Run | None = None  # if training can go on from here

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release have only `resizes` for the last three."""
        if "resizes" in state:
            state = state | {"settings": {}, "run": None}
            state["reading"] = reading_of_version_1(state.pop("resizes"))
        vars(self).update(state)


def reading_of_version_1(resizes: bool) -> Reading:
    """Those models saw EMNIST's images as they are stored, on their sides."""
    return Reading(resize="stretch" if resizes else None, turn_emnist=False)
