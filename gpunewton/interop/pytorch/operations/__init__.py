"""The steps that each of PyTorch's operations stands for.

A function here gets the operation's arguments in the order of its schema, with a `Value` for each
tensor that depends on the images.
"""

from . import activations, arithmetic, channelwise, pools, products, views  # noqa: F401
from .call import OPERATIONS, TAKE_MORE_VALUES, Call

__all__ = ["OPERATIONS", "TAKE_MORE_VALUES", "Call"]
