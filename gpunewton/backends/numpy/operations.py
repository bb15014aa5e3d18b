"""Convolutions and dense layers in NumPy, by the paper's index tables."""

from __future__ import annotations

import numpy as np

from ...support.arrays import Array
from ...support.threads import lazy
from .. import indices
from ..device import Device
from ..fused_nodes import Affine
from ..fused_operation import DEAD
from ..im2col import AffineWeights, Im2col


def _with_zero(rows: Array) -> Array:
    """PADDING and DEAD are both -1, so as indices they meet this zero."""
    return np.concatenate([rows, np.zeros((len(rows), 1), rows.dtype)], axis=1)


class NumpyIm2col(Im2col):
    pattern_bytes_per_unit = 4

    @lazy
    def _table(self) -> Array:
        return indices.patch_values(self.node)

    def _im2col(self, inputs: Array) -> Array:
        traffic = inputs.nbytes + len(inputs) * self._table.size * inputs.itemsize
        with self._device.timed(self.node, "im2col", 0, traffic):
            return np.take(_with_zero(inputs), self._table, axis=1)

    def _col2im(self, patches: Array, out: Array) -> None:
        with self._device.timed(self.node, "col2im", patches.size, patches.nbytes + out.nbytes):
            bins = np.add(self._table.ravel(), 1, dtype=np.intp)  # bin 0 takes the padding
            for image, values in zip(out, patches.reshape(len(out), -1), strict=True):
                image[:] = np.bincount(bins, values, self.node.inputs + 1)[1:]

    def _activate(
        self, responses: Array, bias: Array, addend: Array, choose: bool
    ) -> tuple[Array, Array]:
        node = self.node
        with self._device.timed(node, "bias_relu_pool", 2 * responses.size, responses.nbytes):
            responses += bias
            windows = responses.reshape(-1, node.windows, node.pool**2, node.filters)
            output = windows.max(axis=2).reshape(-1, node.outputs)
            choice = windows.argmax(axis=2).reshape(-1, node.outputs).astype(np.int16)
            if addend is not None:
                output = output + addend
            if node.relu:
                choice[output <= 0] = DEAD
                output = np.maximum(output, 0)
            return output, choice

    def pattern(self, choice: Array) -> Array:
        """The index of each chosen response among its image's, or DEAD."""
        window, unit = np.divmod(np.arange(self.node.outputs, dtype=np.int32), self.node.filters)
        chosen = (window * self.node.pool**2 + choice) * self.node.filters + unit
        return np.where(choice == DEAD, np.int32(DEAD), chosen)

    def _at_choices(self, pattern: Array, responses: Array, bias: Array) -> Array:
        responses += bias
        return np.take_along_axis(_with_zero(responses.reshape(len(pattern), -1)), pattern, axis=1)

    def select(self, pattern: Array, responses: Array, weights: AffineWeights) -> Array:
        traffic = responses.nbytes + pattern.nbytes
        with self._device.timed(self.node, "select", responses.size, traffic):
            return self._at_choices(pattern, responses, weights.bias)

    def hadamard_sum(
        self, pattern: Array, jacobian: Array, responses: Array, bias: Array, total: Array
    ) -> None:
        traffic = jacobian.nbytes + responses.nbytes
        with self._device.timed(self.node, "hadamard", 2 * jacobian.size, traffic):
            total += np.einsum("iku,iu->ik", jacobian, self._at_choices(pattern, responses, bias))

    def _spread(self, pattern: Array, cotangent: Array) -> Array:
        node = self.node
        cotangent = cotangent.reshape(len(pattern), -1, node.outputs)
        shape = cotangent.shape[:2]
        responses = np.zeros((*shape, node.positions * node.filters + 1), cotangent.dtype)
        np.put_along_axis(responses, pattern[:, None, :], cotangent, axis=2)
        live = np.ascontiguousarray(responses[:, :, :-1])
        return live.reshape(*shape, node.positions, node.filters)

    def scatter(self, pattern: Array, cotangent: Array) -> Array:
        traffic = cotangent.nbytes * (1 + self.node.pool**2)
        with self._device.timed(self.node, "scatter", 0, traffic):
            return self._spread(pattern, cotangent)

    def hadamard_transpose(self, pattern: Array, jacobian: Array, shares: Array) -> Array:
        with self._device.timed(
            self.node, "hadamard_transpose", 2 * jacobian.size, jacobian.nbytes
        ):
            return self._spread(pattern, np.einsum("iku,ik->iu", jacobian, shares))


class NumpyCommon:
    def __init__(self, node: Affine, device: Device) -> None:
        self.node = node
        self._device = device

    def add_live(self, base: Array, extra: Array, choice: Array) -> Array:
        with self._device.timed(self.node, "add_live", extra.size, 3 * extra.nbytes):
            rows = extra.reshape(len(extra), -1, self.node.outputs)
            rows = rows if choice is None else np.where(choice[:, None] == DEAD, 0, rows)
            return (rows if base is None else rows + base.reshape(rows.shape)).reshape(extra.shape)

    def sample_patches(self, inputs: Array, positions: Array) -> Array:
        pixels = indices.patch_pixels(self.node, positions)
        images = inputs.reshape(len(inputs), -1, self.node.channels)
        taps = images[np.arange(len(images))[:, None, None], pixels]
        taps[pixels == indices.PADDING] = 0
        return np.pad(
            taps.reshape(*positions.shape, -1), ((0, 0), (0, 0), (0, 1)), constant_values=1
        )

    def sample_responses(self, cotangent: Array, choice: Array, positions: Array) -> Array:
        window, place = np.divmod(positions, self.node.pool**2)
        rows = window + self.node.windows * np.arange(len(window))[:, None]
        chosen = choice.reshape(-1, self.node.filters)[rows] == place[..., None]
        return np.where(chosen, cotangent.reshape(-1, self.node.filters)[rows], 0)
