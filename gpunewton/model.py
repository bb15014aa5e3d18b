"""A trained model: all that prediction needs, on the host and for any backend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .network import Network
from .preprocessing import Preprocessing
from .solvers.base import Iteration


@dataclass(frozen=True, eq=False)
class Model:
    network: Network
    theta: np.ndarray
    classes: np.ndarray
    preprocessing: Preprocessing
    loss: str
    history: list[Iteration]
    status: str
    resizes: bool = False  # whether its image files were resized to fit, and so later ones are
