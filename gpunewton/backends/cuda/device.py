"""The `cuda` backend's device: CuPy arrays on one GPU.

All work goes on the current stream, and nothing here waits for it once the images are placed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ...data.preprocessing import Preprocessing
from ...nn.layers.batch_norm import GroupedNorm
from ...nn.network import Network
from ...nn.nodes import Node, PlainNode
from ...support import machine
from ...support.arrays import (
    Array,
    aligned_on_device,
    gpu_identity,
    matrix_product,
    on_device,
    spans,
    to_host,
)
from ...support.profiling import Peak
from ..device import Seat, Working
from ..fold_kernels import Fold
from ..fused_nodes import Affine, Mixing
from ..fused_operation import derivatives_of
from ..fusing import fuse
from ..im2col import matmul_peak
from ..node_kernels import Family
from ..operations import NodeWeights, Operation
from ..plain_operation import PlainOperation
from . import graphs, kernels, libraries, notes
from .activating import CudaActivating
from .algebra import CudaAlgebra
from .candidates import Role
from .common import PARTS_SHARE, mixing_module, mixing_operation
from .copies import Neighbours, neighbours
from .ends import CudaEnds
from .folding import CudaFoldKernels
from .gpu import Gpu, supported
from .grouped_norm import CudaGroupedNorm
from .kernels import PACK_BYTES, Module
from .launching import LaunchingDevice
from .node_kernels import CudaFamilyOperation, families, family_module, makers, only_activates
from .tensor_cores import TensorCores
from .tensor_weights import WideLayers
from .tuner import Tuner

T = TypeVar("T")
_MEAN_CHUNK_VALUES = 2**22


def _roles(nodes: Sequence[Node], frozen: int) -> dict[Affine, Role]:
    affines = (node for node in nodes if isinstance(node, Affine))
    return {node: Role(node.index >= frozen, node.source >= frozen) for node in affines}


def _wide_layers(operations: Sequence[Operation]) -> WideLayers | None:
    wide = (each.layers for each in derivatives_of(operations) if isinstance(each, TensorCores))
    return next(wide, None)


class CudaDevice(LaunchingDevice):
    name = "cuda"
    index: int
    algebra: CudaAlgebra
    chunk_bytes = 2**31  # which also keeps every matrix within cuBLAS's 32-bit sizes
    keeps_patches = True
    reports_shortage = True
    tunes = True
    scratch_share = PARTS_SHARE + libraries.WORKSPACE_SHARE
    # Not measured: a product through patches is bound by their traffic more than by arithmetic.
    multiply_adds_per_byte = 4.0

    def __init__(self, dtype: np.dtype, cupy: Any, index: int, seat: Seat) -> None:
        super().__init__(dtype, Gpu(cupy, index, quiet=seat.local_rank > 0), seat)
        self.index = index
        self.algebra = CudaAlgebra(self)
        self._others_bytes: int | None = None  # in CuPy's pool when a limit first applied
        self._has_wide_layers = False

    def describe(self) -> str:
        name = self.xp.cuda.runtime.getDeviceProperties(self.index)["name"].decode()
        return f"GPU {self.index}, {name}, CuPy {self.xp.__version__}"

    def versions(self) -> dict[str, Any]:
        runtime = self.xp.cuda.runtime
        properties = runtime.getDeviceProperties(self.index)
        with self.active():
            return {
                "name": properties["name"].decode(),
                "number": self.index,
                "count": runtime.getDeviceCount(),
                "compute_capability": self.xp.cuda.Device().compute_capability,
                "memory_bytes": properties["totalGlobalMem"],
                "cuda_driver": runtime.driverGetVersion(),
                "cuda_runtime": runtime.runtimeGetVersion(),
                "nvrtc": "{}.{}".format(*self.xp.cuda.nvrtc.getVersion()),
                "cublas": self.xp.cuda.cublas.getVersion(self.xp.cuda.get_cublas_handle()),
            }

    def identity(self) -> object:
        return gpu_identity(self.index)

    def holds(self, array: Array) -> bool:
        return on_device(array)

    def memory_in_use(self) -> int:
        with self.active():
            return int(self.xp.get_default_memory_pool().used_bytes())

    def active(self) -> AbstractContextManager[None]:
        return self.gpu.current() if self.memory_limit == math.inf else self._within_limit()

    @contextmanager
    def _within_limit(self) -> Iterator[None]:
        with self.gpu.current():
            if self._others_bytes is None:
                self._others_bytes = self.xp.get_default_memory_pool().used_bytes()
            with self.gpu.pool_within(self._others_bytes + self.memory_limit):
                yield

    def release_idle_memory(self) -> None:
        with self.active():
            self.gpu.release_idle_memory()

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

    def asarray(self, values: Array, dtype: DTypeLike | None = None) -> Array:
        if not on_device(values):
            return self.gpu.upload(np.asarray(values), dtype or self.dtype)
        values = self.gpu.adopt(values)
        result = self.gpu.with_room(lambda: self.xp.ascontiguousarray(values, dtype or self.dtype))
        return aligned_on_device(result, PACK_BYTES)

    def memory_budget(self) -> int:
        """The driver does not count what CuPy's pool holds as free."""
        with self.active():
            pool = self.xp.get_default_memory_pool()
            free = (
                self.xp.cuda.runtime.memGetInfo()[0] // self.seat.ranks_on_gpu + pool.free_bytes()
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
        fits = 0 < size <= machine.host_memory() / 4 / self.seat.local_size
        pinned = self.gpu.pinned_copy(images) if fits else None
        return images if pinned is None else pinned

    def stretched_sum(self, images: Array, weights: np.ndarray | None) -> np.ndarray:
        if not on_device(images):
            return super().stretched_sum(images, weights)
        exact = CudaDevice(np.dtype(np.float64), self.xp, self.index, self.seat)
        algebra, values = exact.algebra, math.prod(images.shape[1:])
        with self.active():
            images, total = self.gpu.adopt(images), algebra.zeros(1, values)
            for span in spans(len(images), max(1, _MEAN_CHUNK_VALUES // values)):
                rows = exact.ends().load(images, span, Preprocessing("paper"))
                shares = (
                    algebra.ones(len(rows)) if weights is None else exact.asarray(weights[span])
                )
                algebra.matmul(shares[None], rows, total, add=True)
            return to_host(total)[0]

    def working_memory(self, operations: Sequence[Operation], temporaries: int) -> Working:
        own = derivatives_of(operations)
        # With no limit, cuBLAS's workspace gives way where memory is short.
        is_limited = self.memory_limit < math.inf
        return Working(
            (self.workspace_bytes() if is_limited else libraries.LEAST_WORKSPACE_BYTES)
            + sum(each.held_bytes for each in own)
            + max((each.passing_bytes for each in own), default=0),
            temporaries,
        )

    def _modules(self, nodes: Sequence[Node], frozen: int, tuner: Tuner) -> list[Module]:
        found = tuner.modules()
        found += [mixing_module(node, self.dtype) for node in nodes if isinstance(node, Mixing)]
        found += [family_module(family, self.dtype) for family in families(nodes).values()]
        if frozen < len(nodes):
            found += [kernels.shared_module(self.dtype), kernels.updates_module(self.dtype)]
        return found

    def _foreseen(
        self, net: Network, nodes: int | None, frozen: int | None, pixels: np.dtype
    ) -> list[Module]:
        schedule = fuse(net, nodes, frozen)
        has_features = 0 < schedule.frozen < len(schedule.nodes)  # which are loaded as images are
        loaded = [supported(pixels), self.dtype] if has_features else [supported(pixels)]
        others = [kernels.loading_module(self.dtype, each) for each in loaded]
        if net.parameters_before(0) or any(node.names for node in net.weighted):
            others.append(kernels.folding_module(self.dtype))
        tuner = Tuner(self, _roles(schedule.nodes, schedule.frozen))
        return [*self._modules(schedule.nodes, schedule.frozen, tuner), *others]

    def foresee(
        self,
        net: Network,
        nodes: int | None,
        frozen: int | None,
        pixels: np.dtype,
        in_training: Network | None = None,
    ) -> None:
        with self.active():
            modules = self._foreseen(net, nodes, frozen, pixels)
            if in_training and in_training is not net:
                modules += self._foreseen(in_training, nodes, frozen, pixels)
            self.gpu.compile(modules, self.threads)

    def compile(self, nodes: Sequence[Node], frozen: int, classes: int) -> list[Operation]:
        tuner = Tuner(self, _roles(nodes, frozen))
        self.gpu.compile(self._modules(nodes, frozen, tuner), self.threads)
        tuned = tuner.operations()
        own = families(nodes)
        wide = [node for node, each in tuned.items() if isinstance(each.derivatives, TensorCores)]
        around = neighbours(nodes, wide, self.gpu, makers(nodes))
        self._has_wide_layers |= bool(wide)
        return [
            tuned[node]
            if isinstance(node, Affine)
            else self._untuned(node, own.get(node.index), around[node.index])
            for node in nodes
        ]

    def fold_kernels(self, folds: Sequence[Fold]) -> CudaFoldKernels:
        return CudaFoldKernels(folds, self)

    def weights(self, operations: Sequence[Operation], folded: Array) -> list[NodeWeights]:
        layers = _wide_layers(operations)
        wide = layers.weights(folded) if layers else {}
        return [wide.get(each.node.index) or each.weights(folded) for each in operations]

    def run(self, chunk_pass: Callable[..., T], *arguments: Array) -> T:
        with notes.taken(self.gpu) if self._has_wide_layers else nullcontext():
            return chunk_pass(*arguments)

    def _untuned(self, node: Node, family: Family | None, around: Neighbours) -> Operation:
        if isinstance(node, Mixing):
            return mixing_operation(node, self)
        assert isinstance(node, PlainNode)
        if not family:
            return PlainOperation(node, self)
        if isinstance(node, GroupedNorm):
            return CudaGroupedNorm(node, family, self, around)
        if only_activates(family):
            return CudaActivating(node, family, self, around)
        return CudaFamilyOperation(node, family, self)

    def call(self, node: Node, name: str, function: Callable[..., None], *operands: Array) -> None:
        earlier = matrix_product.set(self.algebra.matmul)
        try:
            with self.active():  # so that a shortage is a MemoryError
                super().call(node, name, function, *operands)
        finally:
            matrix_product.reset(earlier)

    def runs_users_code(self) -> None:
        self.gpu.unrepeatable += 1

    def ends(self) -> CudaEnds:
        return CudaEnds(self)

    def repeated(self, step: Callable[..., T], room: float) -> Callable[..., T]:
        return graphs.Repeated(self.gpu, step, room)

    def graph_counts(self) -> dict[str, int]:
        return dict(graphs.counts)

    def mark(self) -> Any:
        event = self.xp.cuda.Event()
        event.record()
        return event

    def seconds_between(self, start: Any, end: Any) -> float:
        with self.active():
            end.synchronize()
            return float(self.xp.cuda.get_elapsed_time(start, end)) / 1e3

    def _measure_peak(self) -> Peak:
        return matmul_peak(self, 8192, 2**29)
