"""Gives batch normalisation the statistics of its inputs again, after a run that held them fixed.

Measuring alone would change the outputs, so each norm's weight and bias make up the difference.
The network then computes the same with the statistics of a large batch as with its fixed ones.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..nn.layers.batch_norm import FixedNorm
from ..nn.names import Names, Use
from ..nn.network import Network
from ..support.arrays import Array, to_host
from . import measuring
from .feed import Selection
from .function import BatchFunction

# A θ that is this close stays as it is, so a finished run that is resumed keeps its bits.
_CLOSE_ENOUGH = 1e-3  # of the spread

Changes = dict[Use, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class _Unfolded(FixedNorm):
    """It stays apart from the layer before it, so that its input exists."""

    @classmethod
    def of(cls, norm: FixedNorm) -> _Unfolded:
        return cls(**{each.name: getattr(norm, each.name) for each in fields(norm)})

    @property
    def is_rescaling(self) -> bool:
        return False


def _unshared(net: Network, norms: Sequence[FixedNorm]) -> Iterator[Names]:
    """Of the norms whose parameters serve no other layer, which a change would reach too."""
    users: dict[str, set[Names]] = defaultdict(set)
    for node in net.weighted:
        for use in node.uses.values():
            users[use.parameter.name].add(node.named)
    for names in dict.fromkeys(norm.named for norm in norms):
        own = [use.parameter.name for use in names.uses.values()]
        if len(set(own)) == len(own) and all(users[name] == {names} for name in own):
            yield names


def _changes(f: BatchFunction, names: Names, theta: Array, measured: Array) -> Changes:
    """The variance can follow only if the weight trains, and the mean only if the bias does."""
    layout, uses = f.net.layout, names.uses
    old, new = (
        {role: to_host(layout.values(use, each)).astype(np.float64) for role, use in uses.items()}
        for each in (theta, measured)
    )
    trained = {role for role, use in uses.items() if layout.place_of(use).offset >= f.first_trained}
    spread, new_spread = (np.sqrt(each["variance"] + names.epsilon) for each in (old, new))
    shift, growth = (new["mean"] - old["mean"]) / spread, new_spread / spread
    changes: Changes = {}
    if "weight" in trained and abs(growth - 1).max() > _CLOSE_ENOUGH:
        changes |= {uses["variance"]: new["variance"], uses["weight"]: old["weight"] * growth}
    if "bias" in trained and abs(shift).max() > _CLOSE_ENOUGH:
        bias = old["bias"] + old.get("weight", 1.0) * shift
        changes |= {uses["mean"]: new["mean"], uses["bias"]: bias}
    return changes


def restated(f: BatchFunction, theta: Array, images: Selection) -> Array:
    """A new θ with the same outputs, or the same θ if nothing is to change."""
    norms = f.batch_norms
    unfolded = f.net.with_nodes(map(_Unfolded.of, norms))
    measured = f.algebra.copy(theta)
    measuring.measure_statistics(f.twin(unfolded), measured, norms, [images])
    if not f.algebra.is_finite(measured):
        return theta
    changes: Changes = {}
    for names in _unshared(f.net, norms):
        changes |= _changes(f, names, theta, measured)
    if not changes:
        return theta
    f.algebra.assign(measured, theta)
    for use, values in changes.items():
        measuring.write(f, measured, use, values)
    return measured
