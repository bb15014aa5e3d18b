"""Sums device arrays over the ranks by NCCL, if it starts on all of them."""

from __future__ import annotations

import ctypes
import os
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..support.arrays import Array, on_gpu, to_host

START_SECONDS = 120.0  # after which a rank that is still waiting counts as failed
_POLL_SECONDS = 0.05

Gather = Callable[[Any], list[Any]]

# By the processes and GPUs that they join, so that all their ranks have one or none has.
_links: dict[tuple[Any, ...], NcclLink | None] = {}


class NcclLink:
    def __init__(self, cupy: Any, nccl: Any, size: int, identity: bytes, rank: int) -> None:
        self._cupy, self._nccl = cupy, nccl
        self._communicator = nccl.NcclCommunicator(size, identity, rank)
        # Destroying one waits for the other ranks, whose garbage is collected at other times.
        # So it is never destroyed, and ends with the process.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._communicator))

    def sum(self, array: Array) -> Array:
        nccl, array = self._nccl, self._cupy.ascontiguousarray(array)
        kind = nccl.NCCL_FLOAT32 if array.dtype == np.float32 else nccl.NCCL_FLOAT64
        stream, pointer = self._cupy.cuda.get_current_stream().ptr, array.data.ptr
        self._communicator.allReduce(pointer, pointer, array.size, kind, nccl.NCCL_SUM, stream)
        return array


def _library() -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # CuPy's advice to install it
            from cupy.cuda import nccl
    except (ImportError, OSError, RuntimeError):
        return None
    return nccl if nccl.available else None


def _start(cupy: Any, nccl: Any, rank: int, size: int, gather: Gather) -> NcclLink | str:
    """The link, or why there is none; the same on all ranks."""
    try:
        identity = nccl.get_unique_id() if rank == 0 else None
    except RuntimeError as error:
        identity = f"rank 0: {error}"
    if isinstance(identity := gather(identity)[0], str):
        return identity
    device, outcome = cupy.cuda.Device().id, list[NcclLink | str]()

    def connect() -> None:
        try:
            # A stream of its own, which may be left stuck without holding up other work.
            with on_gpu(device), cupy.cuda.Stream(non_blocking=True):
                link, probe = NcclLink(cupy, nccl, size, identity, rank), cupy.empty(1, np.float32)
                probe.set(np.ones(1, np.float32))
                # NCCL opens its connections at the first sum.
                outcome.append(link if to_host(link.sum(probe))[0] == size else "a sum was wrong")
        except Exception as error:
            outcome.append(str(error))

    # Where one rank fails, NCCL leaves the others waiting for good. So it starts in a thread.
    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    deadline = time.monotonic() + START_SECONDS
    while True:
        thread.join(_POLL_SECONDS)
        late = "it timed out" if time.monotonic() > deadline else None
        own = outcome[0] if outcome else late
        states = gather(True if isinstance(own, NcclLink) else own)
        for other, state in enumerate(states):
            if isinstance(state, str):
                return f"rank {other}: {state}"
        if all(states):
            return outcome[0]


def connect(cupy: Any, gpu: object, rank: int, gather: Gather) -> NcclLink | None:
    """None unless every rank has NCCL and a `gpu` of its own; NCCL cannot share one."""
    nccl = _library()
    members = tuple(gather((gpu, os.getpid(), nccl is not None)))
    gpus, _, installed = zip(*members, strict=True)
    if not all(installed) or len(set(gpus)) < len(members):
        return None
    if members not in _links:
        link = _start(cupy, nccl, rank, len(members), gather)
        if isinstance(link, str) and rank == 0:
            message = f"NCCL did not start ({link}), so sums pass through the host and MPI"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        _links[members] = None if isinstance(link, str) else link
    return _links[members]
