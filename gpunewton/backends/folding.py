"""The map between θ, which is in the user's parameters, and the folded weights that kernels read.

For a network of our own layers the two are one vector, and nothing here does any work.
"""

from __future__ import annotations

import numpy as np

from ..nn.layout import Layout
from ..nn.names import Use
from ..nn.nodes import Node
from ..support.arrays import Array
from ..support.threads import lazy
from .device import Device
from .fold_kernels import ABSENT, Fold, FoldKernels, Map
from .fusing import Origin, Schedule


class Copies:
    """Values that are shared, repeated or out of order are copied behind θ, so that each use has
    a run of its own and no two threads write one entry. All arrays have a vector in each row."""

    def __init__(self, indices: np.ndarray, in_place: np.ndarray, device: Device) -> None:
        """`in_place` is 1 for the entries of θ that are also used where they lie."""
        self._xp = device.xp
        self._size = len(in_place)
        self._indices = device.asarray(indices, np.int64)
        copies = np.bincount(indices, minlength=self._size)
        self.shares = device.asarray(1 / np.maximum(copies + in_place, 1))
        by_source = np.argsort(indices, kind="stable")
        # Entries with as many copies are summed together, in an order that never changes.
        self._sums = []
        for count in np.unique(copies[copies > 0]):
            own = by_source[copies[indices[by_source]] == count].reshape(-1, count)
            tables = indices[own[:, 0]], self._size + own
            self._sums.append([device.asarray(table, np.int64) for table in tables])

    def appended(self, vectors: Array) -> Array:
        return self._xp.concatenate([vectors, vectors.take(self._indices, axis=1)], axis=1)

    def summed(self, extended: Array) -> Array:
        vectors = extended[:, : self._size].copy()
        for sources, copies in self._sums:
            added = extended.take(copies, axis=1).sum(axis=2)
            vectors[:, sources] = vectors.take(sources, axis=1) + added
        return vectors


class _Locator:
    """Finds each use a run in θ or among the copies behind it."""

    def __init__(self, layout: Layout, first_trained: int) -> None:
        self._layout = layout
        self._first_trained = first_trained
        self.size = layout.size
        self.copied: list[np.ndarray] = []
        self._in_place: set[str] = set()

    def _trains(self, use: Use | None) -> bool:
        return use is not None and self._layout.place_of(use).offset >= self._first_trained

    def _start(self, use: Use | None) -> int:
        if use is None:
            return ABSENT
        offset = self._layout.place_of(use).offset
        indices = self._layout.indices(use)
        is_taken = use.parameter.name in self._in_place and self._trains(use)
        if indices is None and not is_taken:
            self._in_place.add(use.parameter.name)
            return offset
        self.copied.append(offset + np.arange(use.size) if indices is None else indices)
        self.size += use.size
        return self.size - use.size

    def fold(self, origin: Origin) -> Fold:
        node, own, rescaling = origin
        learned = own.weight, own.bias, rescaling.weight, rescaling.bias
        starts = map(self._start, (*learned, rescaling.mean, rescaling.variance))
        return Fold(node, *starts, rescaling.epsilon, *map(self._trains, learned))  # type: ignore[call-arg, arg-type]

    def in_place(self) -> np.ndarray:
        used = np.zeros(self._layout.size, np.int64)
        for name in self._in_place:
            self._layout.places[name].part_of(used)[:] = 1
        return used


def _lies_in_place(fold: Fold) -> bool:
    node = fold.node
    bias = node.offset + node.out_channels * node.depth
    is_alone = fold.starts == (node.offset, bias, ABSENT, ABSENT, ABSENT, ABSENT)
    return is_alone and fold.trains_weight == fold.trains_bias


def _is_bilinear(fold: Fold) -> bool:
    return fold.trains_gain and (fold.trains_weight or fold.trains_bias)


def _bending(fold: Fold) -> Fold:
    """Without its terms that are linear in θ. No gain that trains meets a frozen weight."""
    assert fold.trains_weight
    return fold._replace(
        bias=fold.bias if fold.trains_bias else ABSENT, mean=ABSENT, trains_shift=False
    )


class Folding:
    """Each method takes a vector, or vectors as the rows of a matrix."""

    def __init__(self, layout: Layout, schedule: Schedule, device: Device) -> None:
        locator = _Locator(layout, schedule.first_trained)
        self.folds: dict[Node, Fold] = {each.node: locator.fold(each) for each in schedule.origins}
        self.origins = {each.node: each for each in schedule.origins}
        self.is_identity = not locator.copied and all(map(_lies_in_place, self.folds.values()))
        self.size = layout.size  # of the folded weights
        self._bending = [_bending(each) for each in self.folds.values() if _is_bilinear(each)]
        self.passing_values = 0  # that a pass holds beside θ and its own vectors
        if self.is_identity:
            return
        self.size = sum(node.parameter_count for node in self.folds)
        self.passing_values = 3 * self.size
        self._extended_size = locator.size
        self._first_trained = schedule.first_trained
        self._algebra = device.algebra
        self._asarray = device.asarray
        self._fold_kernels = device.fold_kernels
        self._kernels = device.fold_kernels(list(self.folds.values()))
        self._copies = None
        if locator.copied:
            self._copies = Copies(np.concatenate(locator.copied), locator.in_place(), device)
            self.passing_values += 4 * locator.size

    def _extended(self, vectors: Array) -> Array:
        rows = vectors.reshape(-1, vectors.shape[-1])
        return self._copies.appended(rows) if self._copies else rows

    def _forth(self, kind: Map, theta: Array, vectors: Array) -> Array:
        if self.is_identity:
            return vectors
        if self._copies and kind is Map.GRADIENT:
            vectors = vectors * self._copies.shares
        folded = self._algebra.empty(*vectors.shape[:-1], self.size)
        point = self._extended(theta)
        rows = point if vectors is theta else self._extended(vectors)
        self._kernels.forth(kind, point[0], rows, folded.reshape(len(rows), -1))
        return folded

    def _back(self, kind: Map, theta: Array, folded: Array) -> Array:
        if self.is_identity:
            return folded
        rows = folded.reshape(-1, self.size)
        vectors = self._algebra.empty(len(rows) * self._extended_size)
        # The kernels write all that trains. Of one vector, that leaves only its start.
        unwritten = vectors if self._copies or len(rows) > 1 else vectors[: self._first_trained]
        if len(unwritten):
            self._algebra.assign(unwritten)
        vectors = vectors.reshape(len(rows), -1)
        self._kernels.back(kind, self._extended(theta)[0], rows, vectors)
        if self._copies:
            vectors = self._copies.summed(vectors)
            if kind is Map.GRADIENT:
                vectors *= self._copies.shares
        return vectors.reshape(*folded.shape[:-1], -1)

    def along(self, theta: Array, role: str) -> Array:
        """How the folded weights move as every "weight", "bias", "gain" or "shift" that trains
        moves by 1, unless the folding is the identity. A shared one moves in that role alone."""
        ones = np.zeros((1, self._extended_size), theta.dtype)
        for fold in self.folds.values():
            if (start := getattr(fold, role)) != ABSENT:
                depth = fold.node.depth if role == "weight" else 1
                ones[0, start : start + fold.node.out_channels * depth] = 1
        folded = self._algebra.empty(1, self.size)
        self._kernels.forth(Map.TANGENT, self._extended(theta)[0], self._asarray(ones), folded)
        return folded[0]

    def weights(self, theta: Array) -> Array:
        return self._forth(Map.VALUE, theta, theta)

    def push(self, theta: Array, direction: Array) -> Array:
        """How the folded weights move as θ does."""
        return self._forth(Map.TANGENT, theta, direction)

    def pull(self, theta: Array, gradient: Array) -> Array:
        """The transpose of `push`: a gradient in θ, from one in the folded weights."""
        return self._back(Map.TANGENT, theta, gradient)

    @property
    def bends(self) -> bool:
        """Whether a gain and its weights both train. Their product has a second derivative."""
        return bool(self._bending)

    @lazy
    def _bending_kernels(self) -> FoldKernels:
        return self._fold_kernels(self._bending)

    def bend(self, theta: Array, gradient: Array, direction: Array) -> Array:
        """How `pull(theta, gradient)` moves with θ, if the folding `bends`. That is affine in what
        trains, so its linear part is taken with the direction in the place of θ."""
        algebra, frozen = self._algebra, slice(self._first_trained)
        point = algebra.copy(direction)
        if frozen.stop:
            algebra.copy(theta[frozen], point[frozen])
        moved = algebra.zeros(1, self._extended_size)
        self._bending_kernels.back(Map.TANGENT, self._extended(point)[0], gradient[None], moved)
        return (self._copies.summed(moved) if self._copies else moved)[0]

    def unfold_step(self, theta: Array, step: Array) -> Array:
        """A step of θ that moves the folded weights by `step`, as far as what trains can. A shared
        parameter takes the mean of its uses' steps."""
        return self._back(Map.GRADIENT, theta, step)

    def fold_gradient(self, theta: Array, gradient: Array) -> Array:
        """The transpose of `unfold_step`. Around a symmetric positive preconditioner of the folded
        weights, the two make one of θ."""
        return self._forth(Map.GRADIENT, theta, gradient)
