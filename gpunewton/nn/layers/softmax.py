"""An image's values as shares of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...support import checks
from ...support.arrays import Array
from ..lowering import Graph, Layer
from ..nodes import PlainNode, Pulled, Weights

_OF_AN_IMAGE = 1, 2, 3


def _total(values: Array) -> Array:
    return values.sum(axis=_OF_AN_IMAGE, keepdims=True)


def _log_shares(values: Array) -> Array:
    shifted = values - values.max(axis=_OF_AN_IMAGE, keepdims=True)
    return shifted - np.log(_total(np.exp(shifted)))


@dataclass(frozen=True, kw_only=True)
class Shares(PlainNode):
    log: bool

    def forward(self, weights: Weights, inputs: Sequence[Array]) -> Array:
        logs = _log_shares(inputs[0])
        return logs if self.log else np.exp(logs)

    def tangent(
        self, weights: Weights, inputs: Sequence[Array], direction: Weights, moved: Sequence[Array]
    ) -> Array:
        shares = np.exp(_log_shares(inputs[0]))
        of_logs = moved[0] - _total(shares * moved[0])
        return of_logs if self.log else shares * of_logs

    def transpose(self, weights: Weights, inputs: Sequence[Array], cotangent: Array) -> list[Array]:
        shares = np.exp(_log_shares(inputs[0]))
        of_logs = cotangent if self.log else shares * cotangent
        return [of_logs - shares * _total(of_logs)]

    def second_derivative(
        self,
        weights: Weights,
        inputs: Sequence[Array],
        cotangent: Array,
        direction: Weights,
        moved: Sequence[Array],
    ) -> Pulled:
        """Dual numbers have no largest value, which keeps the exponentials finite."""
        shares = np.exp(_log_shares(inputs[0]))
        change = shares * (moved[0] - _total(shares * moved[0]))
        if self.log:
            return Pulled([-change * _total(cotangent)], None)
        centred = cotangent - _total(shares * cotangent)
        return Pulled([change * centred - shares * _total(change * cotangent)], None)


@dataclass(frozen=True)
class Softmax(Layer):
    """Over all the values of an image; with `log`, its logarithm.

    It is for real targets that are shares. A classifier needs none, as its loss has one.
    """

    log: bool = False

    def __post_init__(self) -> None:
        self._set("log", checks.flag("Softmax log", self.log))

    def lower(self, graph: Graph, source: int) -> int:
        return graph.add(Shares, "log_softmax" if self.log else "softmax", source, log=self.log)
