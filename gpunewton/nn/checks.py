"""What a network asks of each of its nodes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .layers.norms import Channelwise
from .layers.prelu import LearnedLeak
from .nodes import PlainNode, Weights


def check_names(node: PlainNode) -> None:
    if node.names is None:
        return
    if node.names.weight is None and not isinstance(node, Channelwise):
        raise ValueError(f"{node.name} names no weight")
    if node.names.bias is not None and isinstance(node, LearnedLeak):
        raise ValueError(f"{node.name} names a bias, and has only slopes")
    if node.names.has_statistics and not (isinstance(node, Channelwise) and node.is_rescaling):
        raise ValueError(f"{node.name} names a mean or a variance, which only a norm has")


def check_keeps_images_apart(node: PlainNode) -> None:
    """On random images: each group's outputs must be the same alone as beside the others."""
    rng = np.random.default_rng(0)
    inputs = [rng.standard_normal((3 * node.group, *shape)) for shape in node.in_shapes]
    weights: Any = None
    if node.parameter_count:
        weights = Weights(rng.random(node.weight_shape), rng.random(node.out_channels))
    groups = zip(*(np.split(each, 3) for each in inputs), strict=True)
    with np.errstate(all="ignore"):
        together = node.forward(weights, inputs)
        alone = np.concatenate([node.forward(weights, group) for group in groups])
    if not np.allclose(together, alone, equal_nan=True):
        raise ValueError(
            f"what {node.name} gives for an image depends on other images, or on chance, so "
            "results would depend on how the images are cut into chunks; a node treats each "
            "image alone, unless it declares a fixed group"
        )
