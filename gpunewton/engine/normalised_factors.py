"""Kronecker factors for a network whose batch normalisation is in training.

A norm makes the size of the weights before it a matter of indifference, so that their damping finds
its own level. The output layer has no norm behind it, and would take the noisiest steps of all.
The constants were chosen on held-out training images; docs/solvers.md has the measurements.
"""

from __future__ import annotations

from ..nn.nodes import Node
from .separable_factors import SeparableFactors

_HIDDEN_DAMPING = (2.25, 0.09)  # times the given one, for the patches and for the responses
_OUTPUT_SHARE = 0.2  # of its natural step


class NormalisedFactors(SeparableFactors):
    @property
    def _output_layer(self) -> Node:
        return self._f.passes.weighted[-1].node

    def _damping_shares(self, node: Node) -> tuple[float, float]:
        return super()._damping_shares(node) if node == self._output_layer else _HIDDEN_DAMPING

    def _invert(self, damping: float) -> None:
        super()._invert(damping)
        if pair := self._factors.get(self._output_layer):
            for block in pair[1].blocks:
                self._f.algebra.combine(_OUTPUT_SHARE, block.inverse, out=block.inverse)
