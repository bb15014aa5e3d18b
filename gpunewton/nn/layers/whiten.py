"""A first layer that takes the correlations out of small patches (Jordan 2024)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...support import checks
from ..lowering import Graph, Layer
from ..names import Names
from ..nodes import IMAGES, Weights
from .conv import Conv, Convolution

_MOST_COMPONENTS = 32
_NOISE = 5e-4  # of the pixels' variance; components below it are not raised to full size


@dataclass(frozen=True, kw_only=True)
class Whitening(Convolution):
    """Each principal component of the patches has two filters, of opposite signs, so that the
    activation after it loses nothing."""

    def _own_names(self) -> Names:
        weight = self._own("weight", self.weight_shape, trains=False)
        return Names(weight, self._own("bias", (self.filters,), trains=False))

    def _paired(self, components: np.ndarray, mean: np.ndarray) -> Weights:
        filters = np.concatenate([components, -components])
        return Weights(filters.reshape(self.weight_shape), -filters @ mean)

    def unmeasured(self) -> Weights:
        """Until there are images, it only passes values on."""
        return self._paired(np.eye(self.filters // 2, self.depth), np.zeros(self.depth))

    def measured(self, mean: np.ndarray, covariance: np.ndarray) -> Weights:
        variances, axes = np.linalg.eigh(covariance)
        noise = _NOISE * variances.mean() if variances.mean() > 0 else 1.0
        # An axis has no sign of its own. With one, rounding cannot swap the filters of a pair.
        axes *= np.where(np.exp(np.linspace(0, 1, self.depth)) ** 2 @ axes < 0, -1, 1)
        components = (axes / np.sqrt(variances.clip(0) + noise)).T[::-1]
        return self._paired(components[: self.filters // 2], mean)


@dataclass(frozen=True)
class Whiten(Layer):
    """A convolution with no padding that whitens the images' patches of `size`. It must come first.

    Its filters do not train: a solver measures them from the images before its first step. There
    are two for each value of a patch, and at most 64. It has no activation.
    """

    size: int = 2

    def __post_init__(self) -> None:
        self._set("size", checks.integer("Whiten size", self.size, 1))

    def lower(self, graph: Graph, source: int) -> int:
        if source != IMAGES:
            raise ValueError("must be the first layer, as it is measured from the images")
        shape = graph.shape(source)
        filters = 2 * min(self.size**2 * shape[2], _MOST_COMPONENTS)
        windows = Conv(filters, self.size, padding=0).windows(shape)
        windows.check(shape[2], (1, 1))
        sizes = {"windows": windows, "filters": filters, "groups": 1}
        return graph.add(Whitening, "whiten", source, takes_pool=False, **sizes)
