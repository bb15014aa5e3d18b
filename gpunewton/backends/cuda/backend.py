"""The `cuda` backend: CuPy arrays, with the kernels of kernels/cuda around cuBLAS.

All work goes on the current stream, and nothing here waits for it once the images are placed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from ... import machine
from ...arrays import Array, on_device, spans
from ...network import Stage
from .. import indices
from ..base import Rows
from ..im2col import Im2colBackend
from . import kernels
from .kernels import Grid, ceil_div, image_grid

_UPLOAD_BYTES = 2**26


def _supported(dtype: np.dtype) -> np.dtype:
    """The device has neither other byte orders nor long doubles."""
    return dtype.newbyteorder("=") if dtype.itemsize <= 8 else np.dtype(np.float64)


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

    def __init__(self, dtype: np.dtype, cupy: Any, device: int, ranks_here: int = 1) -> None:
        super().__init__(dtype, ranks_here)
        self.xp, self.device = cupy, device
        self._tables: dict[Stage, tuple[Array, Array]] = {}
        self._pinned: list[np.ndarray] = []

    def describe(self) -> str:
        name = self.xp.cuda.runtime.getDeviceProperties(self.device)["name"].decode()
        return f"GPU {self.device}, {name}, CuPy {self.xp.__version__}"

    def memory_in_use(self) -> int:
        with self.active():
            return int(self.xp.get_default_memory_pool().used_bytes())

    def active(self) -> AbstractContextManager[Any]:
        return self.xp.cuda.Device(self.device)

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
            values = np.ascontiguousarray(values, dtype or self.dtype)
        return self.xp.ascontiguousarray(self.xp.asarray(values), dtype or self.dtype)

    def memory_budget(self) -> int:
        """The driver does not count what CuPy's pool holds as free."""
        with self.active():
            pool = self.xp.get_default_memory_pool()
            free = self.xp.cuda.runtime.memGetInfo()[0] // self.ranks_here + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def place(self, images: Array, limit: float) -> Array:
        if on_device(images):
            return images if images.device.id == self.device else self.xp.asarray(images)
        if images.nbytes <= min(limit, self.memory_budget() / 3):
            try:
                return self._upload(images)
            except MemoryError:
                pass
        return self._pin(images)

    def _upload(self, images: np.ndarray) -> Array:
        """In pieces, as `cupy.asarray` would stage a whole copy in pinned memory and keep that."""
        placed = self.xp.empty(images.shape, _supported(images.dtype))
        for span in spans(len(images), max(1, _UPLOAD_BYTES // max(1, images[:1].nbytes))):
            placed[span].set(np.ascontiguousarray(images[span], placed.dtype))
        return placed

    def _pin(self, images: np.ndarray) -> np.ndarray:
        """What cannot be pinned whole stays as it is, and CuPy pins each chunk on its way."""
        import cupyx

        if not 0 < images.nbytes <= machine.host_memory() / 4 / self.ranks_here:
            return images
        try:
            pinned = cupyx.empty_pinned(images.shape, _supported(images.dtype))
        except (MemoryError, RuntimeError):
            return images
        pinned[...] = images
        self._pinned.append(pinned)
        return pinned

    def bytes_held(self, placed: Array) -> int:
        return int(placed.nbytes) if on_device(placed) else 0

    def fetch(self, placed: Array, rows: Rows) -> Array:
        if on_device(placed):
            return placed[rows if isinstance(rows, slice) else self.xp.asarray(rows)]
        part = placed[rows]
        if not isinstance(rows, slice) or not any(placed is pinned for pinned in self._pinned):
            return self.asarray(part, _supported(part.dtype))
        chunk = self.xp.empty(part.shape, part.dtype)
        chunk.set(part)
        return chunk

    def linear_operator(self, shape: tuple[int, int], multiply: Callable[[Array], Array]) -> Any:
        from cupyx.scipy.sparse.linalg import LinearOperator

        return LinearOperator(shape, matvec=multiply, rmatvec=multiply, dtype=self.dtype)

    def prepare(self, stages: Sequence[Stage]) -> None:
        for stage in stages:
            if not stage.dense and stage not in self._tables:
                # Blocking, as later work may go on another stream.
                self._tables[stage] = (
                    self.xp.asarray(indices.patch_values(stage), blocking=True),
                    self.xp.asarray(indices.covering_positions(stage), blocking=True),
                )

    def _launch(
        self, stage: Stage | None, kernel: str, flops: int, grid: Grid, *arguments: Any
    ) -> None:
        traffic = sum(argument.nbytes for argument in arguments if on_device(argument))
        with self.timed(stage, kernel, flops, traffic):
            kernels.launch(self.xp, self.device, self.dtype, kernel, grid, *arguments)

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

    def cg_step(
        self, x: Array, residual: Array, search: Array, product: Array, damping: float, norm2: float
    ) -> Array:
        blocks = min(ceil_div(x.size, kernels.THREADS), kernels.THREADS)
        curvatures, norms, scalars = (
            self.xp.empty(size, np.float64) for size in (blocks, blocks, 2)
        )
        grid, length, old = Grid((blocks,)), np.int64(x.size), np.float64(norm2)
        for kernel, flops, *arguments in (
            ("cg_curvature", 4, product, search, curvatures, length, self.dtype.type(damping)),
            (
                "cg_advance",
                6,
                x,
                residual,
                search,
                product,
                curvatures,
                norms,
                scalars,
                length,
                old,
            ),
            ("cg_turn", 2, search, residual, norms, scalars, length, old),
        ):
            self._launch(None, kernel, flops * x.size, grid, *arguments)
        return scalars

    def mark(self) -> Any:
        event = self.xp.cuda.Event()
        event.record()
        return event

    def seconds_between(self, start: Any, end: Any) -> float:
        with self.active():
            end.synchronize()
            return float(self.xp.cuda.get_elapsed_time(start, end)) / 1e3
