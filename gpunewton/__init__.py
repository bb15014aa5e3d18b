"""Convolutional networks trained by subsampled Gauss-Newton, with no learning rate to search for.

The names here, as docs/api.md describes them, are the public interface. Submodules are private.
"""

from .classifier import Classifier, load
from .interop.pytorch import from_torch
from .io.datasets import read_dataset
from .network import Conv, Dense, Network
from .objective import Objective
from .profiling import profile
from .solvers import KFAC, SGD, Adam, Newton

__version__ = "0.1.0"
__all__ = [
    "KFAC",
    "SGD",
    "Adam",
    "Classifier",
    "Conv",
    "Dense",
    "Network",
    "Newton",
    "Objective",
    "from_torch",
    "load",
    "profile",
    "read_dataset",
]
