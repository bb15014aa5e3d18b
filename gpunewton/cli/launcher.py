"""Notices when mpiexec started this process, and ends the whole job when one rank fails."""

from __future__ import annotations

import os
import sys
import time
from typing import Any

_GRACE_SECONDS = 3
_world: Any = None


def communicator() -> Any:
    """MPI's world if there are several ranks, else None. MPI is not loaded without need."""
    global _world
    sizes = [int(os.environ.get(name) or 0) for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")]
    if max(sizes) < 2 and "PMIX_RANK" not in os.environ:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise OSError(f"training under mpiexec needs the package's 'mpi' extra ({error})") from None
    if MPI.COMM_WORLD.Get_size() < max(sizes):
        raise OSError("mpi4py uses another MPI library than this mpiexec; use that library's own")
    _world = MPI.COMM_WORLD if MPI.COMM_WORLD.Get_size() > 1 else None
    return _world


def rank() -> int:
    return 0 if _world is None else int(_world.Get_rank())


def fail(message: str, status: int) -> int:
    if rank() > 0:
        # If rank 0 has the same error, it reports it once and ends the job meanwhile.
        time.sleep(_GRACE_SECONDS)
        message = f"rank {rank()}: {message}"
    print(f"gpunewton: {message}", file=sys.stderr, flush=True)
    if _world is not None:
        time.sleep(0.2)  # for the launcher to pass the message on
        _world.Abort(status)
    return status
