"""The `numpy` backend: the paper's index-based formulation, plainly written.

The other backends are tested against it.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...nn.network import Stage
from .. import indices
from ..device import DEAD
from ..im2col import Im2colBackend

# PADDING and DEAD are both -1, so as indices they meet the zero that `_with_zero` appends.
_patch_values = lru_cache(maxsize=64)(indices.patch_values)


def _with_zero(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows, np.zeros((len(rows), 1), rows.dtype)], axis=1)


class NumpyBackend(Im2colBackend):
    name = "numpy"
    pattern_bytes_per_unit = 4
    multiply_adds_per_byte = 2.0

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def _im2col(self, stage: Stage, inputs: np.ndarray) -> np.ndarray:
        table = _patch_values(stage)
        with self.timed(
            stage, "im2col", 0, inputs.nbytes + len(inputs) * table.size * inputs.itemsize
        ):
            return np.take(_with_zero(inputs), table, axis=1)

    def _col2im(self, stage: Stage, patches: np.ndarray, out: np.ndarray) -> None:
        with self.timed(stage, "col2im", patches.size, patches.nbytes + out.nbytes):
            bins = _patch_values(stage).ravel().astype(np.intp) + 1  # bin 0 takes the padding
            for image, values in zip(out, patches.reshape(len(out), -1), strict=True):
                image[:] = np.bincount(bins, values, stage.inputs + 1)[1:]

    def _bias_relu_pool(
        self, stage: Stage, responses: np.ndarray, bias: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        with self.timed(stage, "bias_relu_pool", 2 * responses.size, responses.nbytes):
            responses += bias
            windows = responses.reshape(-1, stage.windows, stage.pool**2, stage.filters)
            output, choice = windows.max(axis=2), windows.argmax(axis=2).astype(np.int16)
            if stage.relu:
                choice[output <= 0] = DEAD
                output = np.maximum(output, 0)
            return output.reshape(-1, stage.outputs), choice.reshape(-1, stage.outputs)

    def pattern(self, stage: Stage, choice: np.ndarray) -> np.ndarray:
        """The index of each chosen response among its image's, or DEAD."""
        window, unit = np.divmod(np.arange(stage.outputs, dtype=np.int32), stage.filters)
        chosen = (window * stage.pool**2 + choice) * stage.filters + unit
        return np.where(choice == DEAD, np.int32(DEAD), chosen)

    def _at_choices(
        self, pattern: np.ndarray, responses: np.ndarray, bias: np.ndarray
    ) -> np.ndarray:
        responses += bias
        return np.take_along_axis(_with_zero(responses.reshape(len(pattern), -1)), pattern, axis=1)

    def _select(
        self, stage: Stage, pattern: np.ndarray, responses: np.ndarray, bias: np.ndarray
    ) -> np.ndarray:
        with self.timed(stage, "select", responses.size, responses.nbytes + pattern.nbytes):
            return self._at_choices(pattern, responses, bias)

    def _hadamard(
        self,
        stage: Stage,
        pattern: np.ndarray,
        jacobian: np.ndarray,
        responses: np.ndarray,
        bias: np.ndarray,
        total: np.ndarray,
    ) -> None:
        with self.timed(stage, "hadamard", 2 * jacobian.size, jacobian.nbytes + responses.nbytes):
            total += np.einsum("iku,iu->ik", jacobian, self._at_choices(pattern, responses, bias))

    def _spread(self, stage: Stage, pattern: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        cotangent = cotangent.reshape(len(pattern), -1, stage.outputs)
        shape = cotangent.shape[:2]
        responses = np.zeros((*shape, stage.positions * stage.filters + 1), self.dtype)
        np.put_along_axis(responses, pattern[:, None, :], cotangent, axis=2)
        live = np.ascontiguousarray(responses[:, :, :-1])
        return live.reshape(*shape, stage.positions, stage.filters)

    def scatter(self, stage: Stage, pattern: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        with self.timed(stage, "scatter", 0, cotangent.nbytes * (1 + stage.pool**2)):
            return self._spread(stage, pattern, cotangent)

    def hadamard_transpose(
        self, stage: Stage, pattern: np.ndarray, jacobian: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        with self.timed(stage, "hadamard_transpose", 2 * jacobian.size, jacobian.nbytes):
            return self._spread(stage, pattern, np.einsum("iku,ik->iu", jacobian, weights))
