"""What a module computes, with one spelling for each kind of step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import NamedTuple

from ...nn.layers import Layer
from ...nn.nodes import Shape


class Join(Enum):
    SUM = "sum"
    PRODUCT = "product"
    CONCATENATION = "concatenation"


class Pad(NamedTuple):
    left: int
    right: int
    top: int
    bottom: int


class Quotient(NamedTuple):
    """Of its first input, and its second plus `epsilon`."""

    epsilon: float


Action = Layer | Join | Pad | Quotient


class ModuleStep(NamedTuple):
    name: str  # for errors
    inputs: tuple[int, ...]  # earlier steps, or IMAGES
    in_shape: Shape  # of the first
    action: Action


class _Refusal(ValueError):
    """It names its operation already."""


@contextmanager
def taking(name: str) -> Iterator[None]:
    try:
        yield
    except _Refusal:
        raise
    except ValueError as error:
        raise _Refusal(f"cannot take {name}: {error}") from None
