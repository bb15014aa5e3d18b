"""The processes that train together. Without a communicator the team is this process alone."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..support.arrays import Array, gpu_identity, on_device, to_host
from . import nccl

T = TypeVar("T")
USER_ERRORS = (ValueError, OSError, MemoryError)


class Team:
    """One process: every collective operation returns what it was given."""

    rank = local_rank = 0
    size = local_size = ranks_on_gpu = 1

    def alone(self) -> Team:
        """This process by itself, at its place among those on its machine."""
        team = Team()
        team.local_rank, team.local_size = self.local_rank, self.local_size
        team.ranks_on_gpu = self.ranks_on_gpu
        return team

    def count_ranks_on(self, gpu: object) -> None:
        """Sets `ranks_on_gpu`. A GPU's number would not do: each rank may see only its own."""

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
        self._nccl: nccl.NcclLink | None = None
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
            gpu = self._mpi.Get_processor_name(), gpu_identity(array.device.id)
            self._nccl_tried, self._nccl = True, nccl.connect(cupy, gpu, self.rank, self.gather)
        if self._nccl:
            return self._nccl.sum(array)
        array.set(self.sum(to_host(array)))
        return array

    def count_ranks_on(self, gpu: object) -> None:
        own = self._mpi.Get_processor_name(), gpu
        self.ranks_on_gpu = self.gather(own).count(own)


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
