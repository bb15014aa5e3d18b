"""The processes that train together. Without a communicator the team is this process alone."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, on_device, to_host

T = TypeVar("T")
USER_ERRORS = (ValueError, OSError, MemoryError)


class Team:
    """One process: every collective operation returns what it was given."""

    rank = local_rank = 0
    size = local_size = 1

    def alone(self) -> Team:
        """This process by itself, at its place among those on its machine."""
        team = Team()
        team.local_rank, team.local_size = self.local_rank, self.local_size
        return team

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value]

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


class MpiTeam(Team):
    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._mpi, self._comm = MPI, comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = machine.Get_rank(), machine.Get_size()
        machine.Free()
        self._nccl: Any = None
        self._nccl_tried = False
        _abort_on_uncaught_errors(comm)

    def gather(self, value: T) -> list[T]:
        return list(self._comm.allgather(value))

    def sum(self, array: Array) -> Array:
        if not on_device(array):
            total = np.array(array, copy=None, order="C")
            self._comm.Allreduce(self._mpi.IN_PLACE, total.reshape(-1))
            return total
        import cupy

        if not self._nccl_tried:
            self._nccl_tried, self._nccl = True, self._connect_nccl(cupy)
        if self._nccl is None:
            return cupy.asarray(self.sum(to_host(array)))
        from cupy.cuda import nccl

        array = array if array.flags.c_contiguous else array.copy()
        kind = nccl.NCCL_FLOAT32 if array.dtype == np.float32 else nccl.NCCL_FLOAT64
        stream = cupy.cuda.get_current_stream().ptr
        self._nccl.allReduce(
            array.data.ptr, array.data.ptr, array.size, kind, nccl.NCCL_SUM, stream
        )
        return array

    def _connect_nccl(self, cupy: Any) -> Any:
        """A communicator, if every rank has NCCL and a GPU of its own; NCCL cannot share one."""
        try:
            with warnings.catch_warnings(action="ignore"):  # CuPy's advice to install it
                from cupy.cuda import nccl

            usable = bool(nccl.available)
        except ImportError:
            usable = False
        places = self.gather((self._mpi.Get_processor_name(), cupy.cuda.Device().pci_bus_id))
        if not all(self.gather(usable)) or len(set(places)) < self.size:
            return None
        identity = self._comm.bcast(nccl.get_unique_id() if self.rank == 0 else None)
        return nccl.NcclCommunicator(self.size, identity, self.rank)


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


def team_of(comm: Any) -> Team:
    if isinstance(comm, Team):
        return comm
    if comm is None:
        return Team()
    if not hasattr(comm, "Allreduce"):
        raise ValueError(f"comm must be an mpi4py communicator or None, not {comm!r}")
    return MpiTeam(comm) if comm.Get_size() > 1 else Team()
