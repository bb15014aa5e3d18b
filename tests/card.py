"""What a test can watch on a real GPU as well as on the emulated one."""

import gc
from collections import Counter
from contextlib import contextmanager

from gpunewton.backends.cuda import gpu, graphs, libraries


class Card:
    """`kernels` counts by name what Python has launched or captured, with cuBLAS's calls as "gemm".
    `emulator` is None on a real GPU."""

    def __init__(self, cupy, monkeypatch, emulator):
        self.emulator = emulator
        self.kernels = Counter()
        self.pool = cupy.get_default_memory_pool()
        launch, gemm = gpu.Gpu.launch, libraries.gemm

        def counted_launch(device, module, kernel, *arguments):
            self.kernels[kernel] += 1
            launch(device, module, kernel, *arguments)

        def counted_gemm(*arguments):
            self.kernels["gemm"] += 1
            gemm(*arguments)

        monkeypatch.setattr(gpu.Gpu, "launch", counted_launch)
        monkeypatch.setattr(libraries, "gemm", counted_gemm)
        monkeypatch.setattr(graphs, "counts", dict.fromkeys(graphs.counts, 0))

    @property
    def counts(self):
        """Of graphs, and on the emulator also of waits and copies."""
        return Counter(graphs.counts) + (self.emulator.counts if self.emulator else Counter())

    def held_bytes(self):
        """Once all that is idle has been given back."""
        gc.collect()
        self.pool.free_all_blocks()
        return self.pool.total_bytes()

    def _plugs(self):
        """For the gaps in blocks that are partly in use, which the pool cannot give back."""
        plugs = []
        size = self.pool.free_bytes()
        while size >= 512:
            try:
                plugs.append(self.pool.malloc(size))
            except MemoryError:
                size = size // 1024 * 512
        return plugs

    @contextmanager
    def with_only(self, spare_bytes):
        held = self.held_bytes()
        self.pool.set_limit(max(1, held))
        plugs = self._plugs()
        self.pool.set_limit(max(1, held + int(spare_bytes)))
        try:
            yield
        finally:
            plugs.clear()
            self.pool.set_limit(0)


@contextmanager
def counted(watched):
    """What a card or the emulated machine counts within the block."""
    before, during = watched.counts + watched.kernels, Counter()
    yield during
    during.update(watched.counts + watched.kernels - before)
