"""Convolutional networks trained by subsampled Gauss-Newton, with no learning rate to search for.

The names here, as docs/api.md describes them, are the public interface. Submodules are private.
"""

from typing import TYPE_CHECKING

from .curvature.audit import audit
from .curvature.influence import influence
from .curvature.laplace import Laplace, load
from .engine.objective import Objective
from .estimators.classifier import Classifier
from .estimators.regressor import Regressor
from .interop.pytorch import from_torch, to_torch
from .nn.layers import (
    Activation,
    AvgPool,
    BatchNorm,
    Block,
    Concat,
    Conv,
    Dense,
    Divide,
    Flatten,
    Gate,
    GlobalAvgPool,
    GroupNorm,
    LayerNorm,
    MaxPool,
    Reduce,
    Reshape,
    Residual,
    Scale,
    Softmax,
    Whiten,
)
from .nn.losses import Loss
from .nn.network import Network
from .solvers import KFAC, SGD, Adam, BatchNewton, Newton
from .support.profiling import profile

if TYPE_CHECKING:
    from .io.datasets import read_dataset
else:

    def __getattr__(name: str) -> object:
        """The readers and their archive modules would be a large part of the import time."""
        if name != "read_dataset":
            raise AttributeError(f"module 'gpunewton' has no attribute {name!r}")
        from .io.datasets import read_dataset

        return read_dataset


__version__ = "0.1.0"
__all__ = [
    "KFAC",
    "SGD",
    "Activation",
    "Adam",
    "AvgPool",
    "BatchNewton",
    "BatchNorm",
    "Block",
    "Classifier",
    "Concat",
    "Conv",
    "Dense",
    "Divide",
    "Flatten",
    "Gate",
    "GlobalAvgPool",
    "GroupNorm",
    "Laplace",
    "LayerNorm",
    "Loss",
    "MaxPool",
    "Network",
    "Newton",
    "Objective",
    "Reduce",
    "Regressor",
    "Reshape",
    "Residual",
    "Scale",
    "Softmax",
    "Whiten",
    "audit",
    "from_torch",
    "influence",
    "load",
    "profile",
    "read_dataset",
    "to_torch",
]
