"""The Hessian of an output layer's regularised loss, at a cost linear in images and in outputs.

Its blocks on the diagonal, one for each output, give each image's leverage and precondition CG.
Only softmax has other blocks. A set of vectors among the weights is (outputs, vectors, components).
"""

from __future__ import annotations

import numpy as np

from ..support import progress
from ..support.arrays import Array, to_host
from .head import REAL, SQUARES_HELD, Seen, Workplace

_EXACT_IMAGES = 700  # of a block, over the root of the outputs, as fewer then bear on each
_FEWEST_EXACT_IMAGES = 64
_MOST_BLOCK_BYTES = 2**28  # of all
_MOST_BLURRED_LEVERAGE = 0.8  # as the diagonal may overstate it
_LEAST_SHARE = 1e-12
_TOLERANCE = 1e-2  # of CG's residual, in the preconditioner's norm
_MOST_ITERATIONS = 100
_TINY = 1e-300


def _dots(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=(0, 2))[:, None]


class HeadHessian:
    """`phi` is on the device, in the principal components of the weighted images.

    A block is exact for the images that bend it most. The others are many and weak, and are blurred
    to their sum's diagonal. Under the squared loss that is exact for all. The block's inverse is
    then diag(reciprocals) - rootᵀ·root.
    """

    def __init__(self, place: Workplace, phi: Array, seen: Seen, prior: float) -> None:
        self._place = place
        self._phi = phi
        self._prior = prior
        diagonals, couplings = seen.curvatures()
        self._diagonals = place.device.asarray(diagonals.T[:, None])
        self._couplings = None
        bends = diagonals
        if couplings is not None:
            self._couplings = place.device.asarray(couplings.T[:, None])
            classes = couplings.shape[1]
            # The other blocks add to each contrast of classes; with two classes, as much again.
            bends = np.maximum(diagonals - couplings**2, 0) * classes / max(classes - 1, 1)
        with progress.uncounted():
            self._invert_blocks(bends, 0 if seen.loss.name == "squared" else self._exact_count())

    def _exact_count(self) -> int:
        images, width = self._phi.shape
        outputs = len(self._diagonals)
        wanted = max(_EXACT_IMAGES / outputs**0.5, _FEWEST_EXACT_IMAGES)
        room = min(_MOST_BLOCK_BYTES, self._place.spare() / 3) / REAL
        fitting = min(room / ((outputs + 3) * width), (room / SQUARES_HELD) ** 0.5)
        return max(1, int(min(images, wanted, fitting)))

    def _invert_blocks(self, bends: np.ndarray, count: int) -> None:
        """Exactly for `count` images each. For each image and block, `spreads` is φᵀ·inverse·φ,
        and `remaining` is the share of the block along φ that is not the image's own."""
        place, phi = self._place, self._phi
        device = place.device
        images, outputs = bends.shape
        spans = list(place.chunks(images, phi.shape[1] + 2 * count + outputs))
        lengths2 = np.concatenate([to_host((phi[span] ** 2).sum(axis=1)) for span in spans])
        exact = np.argsort(-bends.T * lengths2, axis=1)[:, :count]
        blurred = bends.T.copy()
        np.put_along_axis(blurred, exact, 0, axis=1)
        sums = sum(device.asarray(blurred[:, span]) @ phi[span] ** 2 for span in spans)
        reciprocals: Array = 1 / (self._prior + sums)
        spreads = np.concatenate([to_host(phi[span] ** 2 @ reciprocals.T) for span in spans])
        remaining = 1 - bends * spreads

        self._roots = device.algebra.zeros(outputs, count, phi.shape[1])
        for k, own in enumerate(exact if count else []):
            rows = phi[device.asarray(own, np.intp)] * device.asarray(np.sqrt(bends[own, k, None]))
            scaled = rows * reciprocals[k]
            values, vectors = device.algebra.eigenpairs(scaled @ rows.T)
            vectors /= device.xp.sqrt(1 + values)
            self._roots[k] = root = vectors.T @ scaled
            for span in spans:
                spreads[span, k] -= to_host(((phi[span] @ root.T) ** 2).sum(axis=1))
            remaining[:, k] = 1 - np.minimum(bends[:, k] * spreads[:, k], _MOST_BLURRED_LEVERAGE)
            remaining[own, k] = to_host((vectors**2).sum(axis=1))
        self._reciprocals = reciprocals[:, None]
        self.spreads = np.maximum(spreads, 0)
        self._remaining = np.maximum(remaining, _LEAST_SHARE)

    def pushes(self, seen: Seen) -> np.ndarray:
        """Without an image, one Newton step moves the weights by inverse·(push ⊗ φ).

        The push is its slope, and more, as its own curvature goes too (Sherman and Morrison).
        """
        weights = seen.weights[:, None]
        slopes = weights * seen.loss.derivative(seen.outputs, seen.targets)
        moves = slopes * self.spreads / self._remaining
        return np.asarray(slopes + weights * seen.loss.curvature(seen.outputs, seen.targets, moves))

    def outputs_of(self, vectors: Array) -> Array:
        """As (outputs, vectors, images)."""
        rows = vectors.reshape(-1, vectors.shape[2])
        return (rows @ self._phi.T).reshape(*vectors.shape[:2], -1)

    def _times(self, vectors: Array) -> Array:
        moves = self.outputs_of(vectors)
        shared = None if self._couplings is None else (self._couplings * moves).sum(axis=0)
        moves *= self._diagonals
        if shared is not None:
            moves -= self._couplings * shared
        products = moves.reshape(-1, len(self._phi)) @ self._phi
        return products.reshape(vectors.shape) + self._prior * vectors

    def _contrasted(self, vectors: Array) -> Array:
        """Softmax ignores what all classes share."""
        return vectors if self._couplings is None else vectors - vectors.mean(axis=0)

    def _by_blocks(self, vectors: Array) -> Array:
        solved = vectors * self._reciprocals
        if self._roots.size:
            solved -= (self._roots @ vectors.transpose(0, 2, 1)).transpose(0, 2, 1) @ self._roots
        return self._contrasted(solved)

    def solve(self, vectors: Array) -> Array:
        """inverse·vector for each, but for what the loss ignores."""
        solutions = self._place.device.xp.zeros_like(vectors)
        residuals = self._contrasted(vectors)
        directions = self._by_blocks(residuals)
        sizes = _dots(residuals, directions)
        enough = _TOLERANCE**2 * to_host(sizes)
        for _ in range(_MOST_ITERATIONS):
            products = self._times(directions)
            steps = sizes / (_dots(directions, products) + _TINY)
            solutions += steps * directions
            residuals = residuals - steps * products
            preconditioned = self._by_blocks(residuals)
            earlier, sizes = sizes, _dots(residuals, preconditioned)
            if (to_host(sizes) <= enough).all():
                break
            directions = preconditioned + sizes / (earlier + _TINY) * directions
        return solutions
