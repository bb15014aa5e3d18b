"""A network and its weights from a PyTorch module."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..nn.network import Network, image_shape


def from_torch(sequential: Any, input_shape: Sequence[int]) -> tuple[Network, np.ndarray]:
    """`(net, theta)` for any module that `torch.fx` can trace, as it computes in evaluation mode.

    `input_shape` is (height, width, channels), and `net` takes its images channels-last. Batch
    normalisation is folded into the layer before it.
    """
    from .torch_graph import steps_of
    from .torch_translation import translate

    return translate(*steps_of(sequential), image_shape("input_shape", input_shape))
