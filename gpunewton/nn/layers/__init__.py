"""The kinds of layer, each with its mathematics in a file of its own."""

from ..lowering import Layer
from .activation import Activation
from .batch_norm import BatchNorm
from .block import Block
from .concat import Concat
from .conv import Conv
from .dense import Dense
from .flatten import Flatten
from .gate import Divide, Gate
from .norms import GroupNorm, LayerNorm, Scale
from .pools import AvgPool, GlobalAvgPool, MaxPool
from .reduce import Reduce
from .reshape import Reshape
from .residual import Residual
from .softmax import Softmax
from .whiten import Whiten

__all__ = [
    "KINDS",
    "Activation",
    "AvgPool",
    "BatchNorm",
    "Block",
    "Concat",
    "Conv",
    "Dense",
    "Divide",
    "Flatten",
    "Gate",
    "GlobalAvgPool",
    "GroupNorm",
    "Layer",
    "LayerNorm",
    "MaxPool",
    "Reduce",
    "Reshape",
    "Residual",
    "Scale",
    "Softmax",
    "Whiten",
]

# By the names that files have. The tests take each of them through the oracle.
KINDS: dict[str, type[Layer]] = {
    kind.__name__: kind
    for kind in (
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
}
