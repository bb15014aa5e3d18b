"""What a model keeps of its own kind of image, to tell how familiar another is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Cloud(NamedTuple):
    """A Gaussian of low rank around the images' descriptions, and the range of their scales."""

    units: np.ndarray  # of each value in a description
    mean: np.ndarray
    axes: np.ndarray  # the leading principal components, as rows
    precisions: np.ndarray  # along each axis, and last along all other directions
    scales: np.ndarray  # the middle and the spread of their logarithms


class Reference(NamedTuple):
    layers: int  # whose outputs describe an image; with 0 its pixels do
    cloud: Cloud
    quantiles: np.ndarray  # of the strangeness of images that the cloud had not seen, evenly spaced

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return self.cloud._asdict() | {"quantiles": self.quantiles}

    @classmethod
    def of_arrays(cls, layers: int, arrays: dict[str, np.ndarray]) -> Reference:
        return cls(layers, Cloud(*(arrays[name] for name in Cloud._fields)), arrays["quantiles"])
