"""The processes that train together. Without a communicator this process is alone."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..backends.device import Device, Seat
from ..support import checks
from ..support.arrays import Array, gpu_identity, on_device, to_host
from ..support.checks import USER_ERRORS
from . import nccl

T = TypeVar("T")


class Ranks:
    """One process: every collective operation returns what it was given."""

    rank, size = 0, 1

    def __init__(self) -> None:
        self.seat = Seat()

    def share(self, device: Device) -> None:
        """Counts the ranks on its GPU. Its number would not do: each may see only its own."""

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value]

    def exchange(self, parcels: list[T]) -> list[T]:
        """Sends one to each rank, and returns the one from each."""
        return parcels

    def sum(self, array: Array) -> Array:
        """The sum over the ranks. It may overwrite `array`."""
        return array

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raises one rank's error on all, so that none is left waiting.

        The block itself must hold no collective operation.
        """
        try:
            yield
        except BaseException as error:
            kind = next((kind for kind in USER_ERRORS if isinstance(error, kind)), None)
            self.gather((kind, str(error)) if kind else (RuntimeError, repr(error)))
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                raise failure[0](f"rank {rank}: {failure[1]}")

    def tuned_alike(self, device: Device, build: Callable[[], T]) -> T:
        """`build()`, for which rank 0 chooses the kernels of all. Timings differ from rank to
        rank, most of all where they share a GPU."""
        built = None
        if device.tunes and self.size > 1:
            with self.together():
                built = build() if self.rank == 0 else None
            device.choices = self.gather(device.choices)[0]
        with self.together():
            return build() if built is None else built

    def total(self, count: Any) -> Any:
        return sum(self.gather(count))

    def any_says(self, ask: Callable[[], object]) -> bool:
        with self.together():
            answer = bool(ask())
        return any(self.gather(answer))

    def before(self, count: int) -> int:
        """What the earlier ranks have, as things of all ranks are numbered in their order."""
        return sum(self.gather(count)[: self.rank])

    def shared_seed(self, seed: object) -> int:
        """`seed`, or for None a random one that all ranks share."""
        if self.agree("seed", seed) is None:
            return self.gather(int(np.random.default_rng().integers(2**63)))[0]
        return checks.integer("seed", seed, 0)

    def agree(self, name: str, value: T) -> T:
        """`value`, if every rank has the same."""
        values = self.gather(value)
        for rank, other in enumerate(values):
            if other != values[0]:
                raise ValueError(
                    f"{name} must be the same on every rank, "
                    f"but rank 0 has {values[0]!r} and rank {rank} has {other!r}"
                )
        return value


class MpiRanks(Ranks):
    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._mpi, self._comm = MPI, comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.seat = Seat(machine.Get_rank(), machine.Get_size())
        machine.Free()
        self._nccl: nccl.NcclLink | None = None
        self._nccl_tried = False
        _abort_on_uncaught_errors(comm)

    def gather(self, value: T) -> list[T]:
        return list(self._comm.allgather(value))

    def exchange(self, parcels: list[T]) -> list[T]:
        return list(self._comm.alltoall(parcels))

    def sum(self, array: Array) -> Array:
        if not on_device(array):
            total = np.array(array, copy=None, order="C")
            self._comm.Allreduce(self._mpi.IN_PLACE, total.reshape(-1))
            return total
        import cupy

        if not self._nccl_tried:
            gpu = self._mpi.Get_processor_name(), gpu_identity(array.device.id)
            self._nccl_tried, self._nccl = True, nccl.connect(cupy, gpu, self.rank, self.gather)
        if self._nccl:
            return self._nccl.sum(array)
        array.set(self.sum(to_host(array)))
        return array

    def share(self, device: Device) -> None:
        own = self._mpi.Get_processor_name(), device.identity()
        device.seat.ranks_on_gpu = self.gather(own).count(own)


def _abort_on_uncaught_errors(comm: Any) -> None:
    """A rank that merely exits waits in MPI_Finalize for the others, while they wait for it."""
    previous = sys.excepthook
    if getattr(previous, "aborts_mpi", False):
        return

    def report_and_abort(*error: Any) -> None:
        previous(*error)
        sys.stderr.flush()
        comm.Abort(1)

    report_and_abort.aborts_mpi = True  # type: ignore[attr-defined]
    sys.excepthook = report_and_abort


def _checked(comm: Any) -> Any:
    if not hasattr(comm, "Allreduce"):
        raise ValueError(f"comm must be an mpi4py communicator or None, not {comm!r}")
    return comm


def ranks_of(comm: Any) -> Ranks:
    """All ranks must ask together."""
    if isinstance(comm, Ranks):
        return comm
    return MpiRanks(comm) if comm is not None and _checked(comm).Get_size() > 1 else Ranks()


def rank_and_size(comm: Any) -> tuple[int, int]:
    """This rank's number and that of all, which one may ask for alone."""
    if comm is None or isinstance(comm, Ranks):
        return ranks_of(comm).rank, ranks_of(comm).size
    return _checked(comm).Get_rank(), comm.Get_size()
