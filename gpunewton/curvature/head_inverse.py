"""The inverse of an output layer's curvature, in a form that is small enough to store.

In the basis of the features' principal components it is exact for the leading ones, which for a
small head are all. The others take the mean B for each image's. That suits a posterior, but not
leaving an image out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support import progress
from ..support.arrays import Array, to_host
from .head import Seen, Workplace

MOST_EXACT = 768  # weights, as an eigendecomposition costs the cube of their number
_SQUARES_HELD = 6  # by an eigendecomposition and its results


class Inverse(NamedTuple):
    """(H + prior·I)⁻¹, where a weight's number is its component·outputs + its output."""

    basis: Array  # the principal components as columns, the leading ones first
    exact: Array  # over the leading components
    output_vectors: Array  # of the mean B
    others: Array  # (the other components, outputs): reciprocal eigenvalues

    def _parts(self, place: Workplace, features: np.ndarray) -> tuple[Array, Array]:
        components = place.phi(features) @ self.basis
        leading = len(self.basis) - len(self.others)
        return components[:, :leading], components[:, leading:]

    def variances(
        self, place: Workplace, features: np.ndarray, contrasts: np.ndarray
    ) -> np.ndarray:
        """cᵀ·J·inverse·Jᵀ·c for each row c of `contrasts`, as (images, contrasts)."""
        outputs = len(self.output_vectors)
        count = len(self.exact) // outputs
        found = np.empty((len(features), len(contrasts)))
        with place.active():
            rows = place.device.asarray(contrasts)
            half = (self.exact.reshape(-1, outputs) @ rows.T).reshape(count, outputs, count, -1)
            forms = (half * rows.T[:, None]).sum(axis=1).reshape(count, -1)
            spreads = self.others @ place.device.xp.square(rows @ self.output_vectors).T
            for span in place.chunks(len(features), 2 * forms.shape[1] + 3 * len(self.basis)):
                leading, others = self._parts(place, features[span])
                products = (leading @ forms).reshape(len(leading), count, -1)
                found[span] = to_host((products * leading[:, :, None]).sum(axis=1))
                if len(self.others):
                    found[span] += to_host((others * others) @ spreads)
        return found


def _outer_rows(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


class HeadCurvature:
    """H, by its eigenvalues and vectors."""

    def __init__(self, place: Workplace, seen: Seen) -> None:
        self._place = place
        outputs = seen.outputs.shape[1]
        what = f"the curvature of {seen.features.shape[1]:,} features and {outputs:,} outputs"
        place.require_values(what, _SQUARES_HELD * max(place.width, outputs) ** 2)
        most = min(
            MOST_EXACT, (place.room() / 4 / place.device.dtype.itemsize / _SQUARES_HELD) ** 0.5
        )
        count = max(1, min(place.width, int(most) // outputs))
        eigenpairs = place.device.algebra.eigenpairs
        with progress.job("measuring the curvature", total=2 * len(seen.features)), place.active():
            spreads, basis = eigenpairs(self._second_moments(seen))
            self._basis = place.device.asarray(basis[:, ::-1])
            exact, mean = self._exact_part(seen, count)
            self._values, self._vectors = eigenpairs(exact)
            output_values, self._output_vectors = eigenpairs(place.device.asarray(mean))
            self._other_values = spreads[::-1][count:, None] * output_values

    def _second_moments(self, seen: Seen) -> Array:
        place = self._place
        moments = place.device.algebra.zeros(place.width, place.width)
        for span in place.chunks(len(seen.features), 2 * place.width):
            rows = place.phi(seen.features[span])
            moments += rows.T @ (rows * place.device.asarray(seen.weights[span, None]))
        return moments

    def _exact_part(self, seen: Seen, count: int) -> tuple[Array, np.ndarray]:
        """H over so many components, and the mean B."""
        place = self._place
        outputs = seen.outputs.shape[1]
        exact = place.device.algebra.zeros(count * outputs, count * outputs)
        blocks = place.device.algebra.zeros(count, count * outputs)
        total = np.zeros((outputs, outputs))
        for span in place.chunks(len(seen.features), 2 * count * outputs + place.width):
            diagonals, couplings = seen.take(span).curvatures()
            leading = place.phi(seen.features[span]) @ self._basis[:, :count]
            total += np.diag(diagonals.sum(axis=0))
            blocks += leading.T @ _outer_rows(leading, place.device.asarray(diagonals))
            if couplings is not None:
                total -= couplings.T @ couplings
                rows = _outer_rows(leading, place.device.asarray(couplings))
                exact -= rows.T @ rows
        units = place.device.asarray(np.eye(outputs))
        exact += (blocks.reshape(count, 1, count, outputs) * units[:, None]).reshape(exact.shape)
        return exact, total / seen.weights.sum()

    @property
    def eigenvalues(self) -> np.ndarray:
        return np.concatenate([to_host(self._values), to_host(self._other_values).ravel()])

    def inverse(self, prior: float) -> Inverse:
        with self._place.active():
            exact = (self._vectors / (self._values + prior)) @ self._vectors.T
            others = 1 / (self._other_values + prior)
        return Inverse(self._basis, exact, self._output_vectors, others)
