"""A trained model: all that prediction needs, on the host and for any backend."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..data.preprocessing import Preprocessing
from ..data.reading import Reading
from ..data.tasks import Task
from ..nn.network import Network
from ..solvers.base import Iteration
from .migrations import migrated_model_state
from .record import Digests, Record
from .reference import Reference


class Run(NamedTuple):
    """A solver's state, and what data it belongs to."""

    digests: Digests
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
    record: Record = field(default_factory=Record)
    run: Run | None = None  # if it was trained with a checkpoint
    task: Task = Task.CLASSIFY
    target_units: np.ndarray | None = None  # each output's zero and unit; θ is in those terms
    has_flat_targets: bool = False  # real ones that came as (images,)
    posterior: Posterior | None = None
    reference: Reference | None = None  # that tells how familiar an image is

    def theta_for_targets(self) -> np.ndarray:
        """A copy, with which the outputs are those that it decides by, or are in the targets' own
        units."""
        theta = self.theta.copy()
        weights, bias = self.network.head(theta)
        if self.target_units is None:
            weights /= self.record.temperature
            bias /= self.record.temperature
            if shifts := self.record.shifts:
                bias += shifts if len(shifts) == len(bias) else shifts[1] - shifts[0]
            return theta
        zero, unit = self.target_units
        weights *= unit[:, None]
        bias[:] = bias * unit + zero
        return theta

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "record" in state else migrated_model_state(state))
