"""An estimator's arguments, as one run of `fit` sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.sources import ImageSource, KnownWhite
from ..io.atomic import PathLike
from ..io.model import Model
from ..support.arrays import as_array


@dataclass(frozen=True)
class Options:
    """docs/api.md describes each. They are as the user gave them, and are checked where used."""

    network: Any
    solver: Any
    C: Any
    preprocess: Any
    backend: Any
    dtype: Any
    seed: Any
    verbose: Any
    input_shape: Any
    patience: Any
    memory_limit: Any
    comm: Any
    pretrained: Any
    trainable: Any
    augment: Any
    warm_start: Any
    loss: Any = "squared"
    class_weight: Any = None
    precision: Any = "auto"
    takes_features: bool = False

    def for_input(self, X: Any, earlier: Model | None) -> Options:
        """Rows that no argument gives a shape to are features, unless they are bytes, which are
        far more likely to be pixels. `earlier` is the model that a warm start goes on from."""
        if earlier:
            return replace(self, takes_features=earlier.settings.get("takes features", False))
        is_default = isinstance(self.network, str) and self.network == "cnn3"
        if not is_default or self.pretrained is not None or self.input_shape is not None:
            return self
        if isinstance(X, KnownWhite | ImageSource) or hasattr(X, "reading"):
            return self
        rows = as_array("X", X)
        if rows.ndim != 2 or rows.dtype == np.uint8:
            return self
        return replace(self, network=[], takes_features=True)

    def for_resuming(self, resumed: Model | None) -> Options:
        """A run goes on with the preprocessing that it began with, unless another is named."""
        if self.preprocess != "auto" or not (resumed and resumed.run):
            return self
        return replace(self, preprocess=resumed.settings["preprocess"])


@dataclass(frozen=True)
class Job:
    """The arguments of `fit`."""

    X: Any
    y: Any
    sample_weight: Any
    validation: Any
    checkpoint: PathLike | None
    resume: bool
    finished: PathLike | None = None  # a model to resume from, where there is no checkpoint
