"""The diagonal of one node's block of the Gauss-Newton matrix, in place of Kronecker factors."""

from __future__ import annotations

from ..backends.algebra import TINY, Algebra
from ..nn.nodes import Node
from ..support.arrays import Array
from ..support.formulas import Number, Rule, Tally, Vector, sqrt


@Rule
def square(values: Vector) -> tuple[Vector, ...]:
    return (values * values,)


@Rule
def invert_diagonal(
    inverse: Vector, diagonal: Vector, mean: Tally, damping: Number, share: Number
) -> tuple[Vector, ...]:
    """The root is damped, as each of two Kronecker factors is."""
    root = sqrt(diagonal) + sqrt(damping)
    return (1 / (root * root + (share * mean + TINY)),)


@Rule
def multiply(result: Vector, left: Vector, right: Vector) -> tuple[Vector, ...]:
    return (left * right,)


class Diagonal:
    """The mean square of the images' gradients under random cotangents. Its arrays are kept in
    `arrays`, and change in place."""

    def __init__(self, node: Node, arrays: dict[str, Array], algebra: Algebra) -> None:
        self.node = node
        self._algebra = algebra
        for name in (f"factor.{node.name}.D", f"{node.name}.D"):
            if name not in arrays:
                arrays[name] = algebra.zeros(node.parameter_count)
        self.values = arrays[f"factor.{node.name}.D"]
        self._inverse = arrays[f"{node.name}.D"]

    def add_squares(self, gradients: Array, total: Array, scale: float) -> None:
        """It overwrites the gradients."""
        algebra = self._algebra
        rows = gradients.reshape(len(gradients), -1)
        algebra.update(square, rows.reshape(-1))
        algebra.matmul(algebra.ones(len(rows))[None], rows, total[None], scale, add=True)

    def invert(self, damping: float, share: float, least: Array = None) -> None:
        """With that share of the mean entry, and of the one value in `least`, added too."""
        (mean,) = self._algebra.tallies(1)
        if least is not None:
            self._algebra.add_dot(mean, least)
        self._algebra.add_dot(mean, self.values, scale=1 / len(self.values))
        self._algebra.update(invert_diagonal, self._inverse, self.values, mean, damping, share)

    def solve(self, vector: Array, result: Array) -> None:
        parts = map(self.node.part_of, (result, vector))
        self._algebra.update(multiply, *parts, self._inverse)
