"""The `cuda` backend: CuPy arrays, with the kernels of kernels/cuda around cuBLAS.

All work goes on the current stream, and nothing here waits for it once the images are placed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np

from ...data.preprocessing import Preprocessing
from ...engine.ranks import Team
from ...nn.losses import LOSSES, Loss
from ...nn.network import Stage
from ...support import machine
from ...support.arrays import Array, gpu_identity, on_device, spans, to_host
from .. import indices
from ..device import Rows
from ..im2col import Im2colBackend
from . import kernels
from .algebra import CudaAlgebra
from .gpu import Gpu, supported
from .kernels import Grid, ceil_div, image_grid, tally_grid

_MEAN_CHUNK_VALUES = 2**22


def _pooling(stage: Stage) -> tuple[int, int, int]:
    return stage.outputs, stage.filters, stage.pool**2


class CudaBackend(Im2colBackend):
    name = "cuda"
    chunk_bytes = 2**31  # which also keeps every matrix within cuBLAS's 32-bit sizes
    keeps_patches = True
    # Not measured: a product through patches is bound by their traffic more than by arithmetic.
    multiply_adds_per_byte = 4.0
    peak_matrix_side = 8192
    peak_copy_bytes = 2**29

    def __init__(self, dtype: np.dtype, cupy: Any, device: int, team: Team) -> None:
        super().__init__(dtype, team.local_size)
        self.xp, self.device, self._team = cupy, device, team
        self.gpu = Gpu(cupy, device, quiet=team.local_rank > 0)
        self.algebra = CudaAlgebra(dtype, self.gpu, self.timed)
        self._tables: dict[Stage, tuple[Array, Array]] = {}

    def describe(self) -> str:
        name = self.xp.cuda.runtime.getDeviceProperties(self.device)["name"].decode()
        return f"GPU {self.device}, {name}, CuPy {self.xp.__version__}"

    def versions(self) -> dict[str, Any]:
        runtime = self.xp.cuda.runtime
        properties = runtime.getDeviceProperties(self.device)
        with self.active():
            return {
                "name": properties["name"].decode(),
                "number": self.device,
                "count": runtime.getDeviceCount(),
                "compute_capability": self.xp.cuda.Device().compute_capability,
                "memory_bytes": properties["totalGlobalMem"],
                "cuda_driver": runtime.driverGetVersion(),
                "cuda_runtime": runtime.runtimeGetVersion(),
                "nvrtc": "{}.{}".format(*self.xp.cuda.nvrtc.getVersion()),
                "cublas": self.xp.cuda.cublas.getVersion(self.xp.cuda.get_cublas_handle()),
            }

    def share_memory(self, team: Team) -> None:
        team.count_ranks_on(gpu_identity(self.device))

    def memory_in_use(self) -> int:
        with self.active():
            return int(self.xp.get_default_memory_pool().used_bytes())

    def active(self) -> AbstractContextManager[Any]:
        return self.gpu.current()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        from cupy.cuda import nvtx

        with super().phase(name):
            if nvtx.available:
                nvtx.RangePush(name)
            try:
                yield
            finally:
                if nvtx.available:
                    nvtx.RangePop()

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        if not on_device(values):
            return self.gpu.upload(np.asarray(values), dtype or self.dtype)
        values = self.gpu.adopt(values)
        return self.gpu.with_room(lambda: self.xp.ascontiguousarray(values, dtype or self.dtype))

    def memory_budget(self) -> int:
        """The driver does not count what CuPy's pool holds as free."""
        with self.active():
            pool = self.xp.get_default_memory_pool()
            free = (
                self.xp.cuda.runtime.memGetInfo()[0] // self._team.ranks_on_gpu + pool.free_bytes()
            )
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def place(self, images: Array, limit: float) -> Array:
        """On the device, or else pinned, or else as they are."""
        if on_device(images):
            return self.gpu.adopt(images)
        dtype = supported(images.dtype)
        size = images.size * dtype.itemsize
        if size <= min(limit, self.memory_budget() / 3):
            with suppress(MemoryError):
                return self.gpu.upload(images, dtype)
        fits = 0 < size <= machine.host_memory() / 4 / self.ranks_here
        pinned = self.gpu.pinned_copy(images) if fits else None
        return images if pinned is None else pinned

    def bytes_held(self, placed: Array) -> int:
        return int(placed.nbytes) if on_device(placed) else 0

    def _pixels(self, placed: Array, rows: Rows) -> tuple[Array, Array]:
        """Row-major pixels on the device, and which of their images to take, or None for all."""
        dtype = supported(placed.dtype)
        if not on_device(placed):
            return self.asarray(placed[rows], dtype), None
        if isinstance(rows, slice):
            return self.asarray(placed[rows], dtype), None
        numbers = self.asarray(rows, np.int64)
        if placed.flags.c_contiguous and placed.dtype == dtype:
            return placed, numbers
        return self.asarray(self.gpu.with_room(lambda: placed[numbers]), dtype), None

    def load(self, placed: Array, rows: Rows, preprocessing: Preprocessing) -> Array:
        pixels, numbers = self._pixels(placed, rows)
        images, values = len(pixels if numbers is None else numbers), math.prod(pixels.shape[1:])
        if preprocessing.kind == "none" and pixels.dtype == self.dtype and numbers is None:
            return pixels.reshape(images, values)
        inputs, wide = self._empty(images, values), np.promote_types(pixels.dtype, self.dtype)
        arrays = pixels, numbers, preprocessing.mean, inputs
        options = values, int(preprocessing.kind == "paper"), wide.type(preprocessing.scale)
        with self.timed(
            None, "load_images", 3 * inputs.size, inputs.nbytes + inputs.size * pixels.itemsize
        ):
            types = self.dtype, pixels.dtype, wide
            self.gpu.launch("load_images", types, Grid((images,)), *arrays, *options)
        return inputs

    def stretched_sum(self, images: Array) -> np.ndarray:
        if not on_device(images):
            return super().stretched_sum(images)
        exact = CudaBackend(np.dtype(np.float64), self.xp, self.device, self._team)
        algebra, values = exact.algebra, math.prod(images.shape[1:])
        with self.active():
            images, total = self.gpu.adopt(images), algebra.zeros(1, values)
            for span in spans(len(images), max(1, _MEAN_CHUNK_VALUES // values)):
                rows = exact.load(images, span, Preprocessing("paper"))
                algebra.matmul(algebra.ones(len(rows))[None], rows, total, add=True)
            return to_host(total)[0]

    def linear_operator(self, shape: tuple[int, int], multiply: Callable[[Array], Array]) -> Any:
        from cupyx.scipy.sparse.linalg import LinearOperator

        return LinearOperator(shape, matvec=multiply, rmatvec=multiply, dtype=self.dtype)

    def prepare(self, stages: Sequence[Stage]) -> None:
        for stage in stages:
            if not stage.dense and stage not in self._tables:
                self._tables[stage] = (
                    self.asarray(indices.patch_values(stage), np.int32),
                    self.asarray(indices.covering_positions(stage), np.int32),
                )
        self.xp.cuda.get_current_stream().synchronize()  # later work may go on another stream

    def _launch(
        self, stage: Stage | None, kernel: str, flops: int, grid: Grid, *arguments: Any
    ) -> None:
        traffic = sum(argument.nbytes for argument in arguments if on_device(argument))
        with self.timed(stage, kernel, flops, traffic):
            self.gpu.launch(kernel, (self.dtype,), grid, *arguments)

    def _launch_on_outputs(
        self,
        stage: Stage,
        kernel: str,
        flops: int,
        images: int,
        arrays: tuple[Array, ...],
        *sizes: int,
    ) -> None:
        grid = image_grid(images, stage.outputs)
        self._launch(stage, kernel, flops, grid, *arrays, np.int64(images), *sizes)

    def _empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, self.dtype)

    def _im2col(self, stage: Stage, inputs: Array) -> Array:
        table, images = self._tables[stage][0], len(inputs)
        patches = self._empty(images, stage.positions, stage.depth)
        sizes = np.int64(images), table.size, stage.inputs
        self._launch(
            stage, "im2col", 0, image_grid(images, table.size), inputs, table, patches, *sizes
        )
        return patches

    def _col2im(self, stage: Stage, patches: Array, out: Array) -> None:
        (table, covering), images = self._tables[stage], len(out)
        sizes = np.int64(images), stage.inputs, stage.channels, stage.size**2, table.size
        grid = image_grid(images, stage.inputs)
        self._launch(stage, "col2im", patches.size, grid, patches, covering, out, *sizes)

    def _bias_relu_pool(self, stage: Stage, responses: Array, bias: Array) -> tuple[Array, Array]:
        images = len(responses)
        output = self._empty(images, stage.outputs)
        choice = self.xp.empty(output.shape, np.int16)
        arrays, sizes = (responses, bias, output, choice), (*_pooling(stage), int(stage.relu))
        self._launch_on_outputs(stage, "bias_relu_pool", 2 * responses.size, images, arrays, *sizes)
        return output, choice

    def pattern(self, stage: Stage, choice: Array) -> Array:
        return choice

    def _select(self, stage: Stage, pattern: Array, responses: Array, bias: Array) -> Array:
        output = self._empty(*pattern.shape)
        arrays = responses, bias, pattern, output
        self._launch_on_outputs(
            stage, "pool_select", output.size, len(output), arrays, *_pooling(stage)
        )
        return output

    def scatter(self, stage: Stage, pattern: Array, cotangent: Array) -> Array:
        images, rows = len(pattern), cotangent.size // pattern.size
        responses = self._empty(images, rows, stage.positions, stage.filters)
        arrays = cotangent, pattern, responses
        self._launch_on_outputs(stage, "pool_scatter", 0, images, arrays, rows, *_pooling(stage))
        return responses

    def _hadamard(
        self,
        stage: Stage,
        pattern: Array,
        jacobian: Array,
        responses: Array,
        bias: Array,
        total: Array,
    ) -> None:
        images, classes = total.shape
        grid = Grid((images, ceil_div(classes, kernels.CLASS_TILE)))
        arrays = jacobian, responses, bias, pattern, total
        self._launch(stage, "hadamard", 2 * jacobian.size, grid, *arrays, classes, *_pooling(stage))

    def hadamard_transpose(
        self, stage: Stage, pattern: Array, jacobian: Array, weights: Array
    ) -> Array:
        images, classes = weights.shape
        responses = self._empty(images, 1, stage.positions, stage.filters)
        arrays, sizes = (jacobian, weights, pattern, responses), (classes, *_pooling(stage))
        self._launch_on_outputs(
            stage, "hadamard_transpose", 2 * jacobian.size, images, arrays, *sizes
        )
        return responses

    def _launch_loss(self, kernel: str, loss: Loss, arrays: tuple[Array, ...], last: Any) -> None:
        images, classes = arrays[0].shape
        sizes = np.int64(images), classes, list(LOSSES).index(loss.name), last
        grid = tally_grid(images * kernels.WARP)
        self._launch(None, kernel, 4 * images * classes, grid, *arrays, *sizes)

    def add_loss(
        self, tally: Array, loss: Loss, outputs: Array, labels: Array, scale: float
    ) -> None:
        self._launch_loss("loss_terms", loss, (outputs, labels, None, tally), np.float64(scale))

    def loss_derivative(self, loss: Loss, outputs: Array, labels: Array) -> Array:
        result = self._empty(*outputs.shape)
        self._launch_loss("loss_terms", loss, (outputs, labels, result, None), np.float64(0))
        return result

    def loss_curvature(self, loss: Loss, outputs: Array, tangent: Array, root: int = 0) -> Array:
        result = self._empty(*outputs.shape)
        self._launch_loss("loss_curvature", loss, (outputs, tangent, result), root)
        return result

    def loss_root(self, loss: Loss, outputs: Array, noise: Array) -> Array:
        return self.loss_curvature(loss, outputs, noise, root=1)

    def _sample(
        self,
        stage: Stage,
        kernel: str,
        arrays: tuple[Array, Array],
        positions: np.ndarray,
        width: int,
        *sizes: int,
    ) -> Array:
        rows, placed = self._empty(positions.size, width), self.asarray(positions, np.int32)
        counts = np.int64(positions.size), positions.shape[1]
        self._launch(
            stage, kernel, 0, image_grid(*rows.shape), *arrays, placed, rows, *counts, *sizes
        )
        return rows

    def sample_patches(self, stage: Stage, inputs: Array, positions: np.ndarray) -> Array:
        arrays = inputs, None if stage.dense else self._tables[stage][0]
        return self._sample(
            stage, "sample_patches", arrays, positions, stage.depth + 1, stage.depth, stage.inputs
        )

    def sample_responses(
        self, stage: Stage, cotangent: Array, choice: Array, positions: np.ndarray
    ) -> Array:
        return self._sample(
            stage,
            "sample_responses",
            (cotangent, choice),
            positions,
            stage.filters,
            *_pooling(stage),
        )

    def mark(self) -> Any:
        event = self.xp.cuda.Event()
        event.record()
        return event

    def seconds_between(self, start: Any, end: Any) -> float:
        with self.active():
            end.synchronize()
            return float(self.xp.cuda.get_elapsed_time(start, end)) / 1e3
