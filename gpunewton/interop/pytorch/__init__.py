"""Networks from PyTorch and back. PyTorch itself is imported only when one of these is called."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...nn.network import Network, image_shape
from ...support.arrays import Array, to_host


def from_torch(sequential: Any, input_shape: Sequence[int]) -> tuple[Network, np.ndarray]:
    """`(net, theta)` for an exported program, or for any module that `torch.export` can trace, as
    it computes in evaluation mode. The module is left as it was. A batch normalisation in training
    mode becomes a `BatchNorm`, whose statistics follow the training. One in `eval()` keeps them.

    θ holds the module's whole `state_dict`, and what trains is what has `requires_grad`.
    `input_shape` is (height, width, channels), (1, length, channels) for a signal, or (features,),
    and `net` takes its images channels-last. Dropout and a final softmax, log-softmax or sigmoid
    are left out. An operation that no layer matches raises a ValueError, which names it and its
    module.
    """
    from .transfer import import_module

    found = import_module(sequential, image_shape("input_shape", input_shape))
    return found.network, found.theta


def to_torch(net: Network, theta: Array, into: Any = None) -> Any:
    """A `torch.nn.Module` that maps (images, channels, height, width) to the network's outputs,
    with no preprocessing.

    With `into`, the module that `net` was imported from gets the weights that train and the
    statistics of each `BatchNorm`, and is returned. In evaluation mode it then gives the network's
    outputs. If it cannot, it is left as it was.
    """
    if not isinstance(net, Network):
        raise ValueError(f"to_torch takes a Network and its theta, not a {type(net).__name__}")
    theta = to_host(net.check_vector("theta", theta))
    if theta.dtype != np.float32:
        theta = theta.astype(np.float64)
    if into is None:
        from ..to_torch import network_module

        return network_module(net, theta)
    from .transfer import put_back

    put_back(net, theta, into)
    return into
