"""Run by test_mpi.py under mpiexec. Each rank compares the team's result with its own, alone."""

import os
import signal
import sys
import types
from contextlib import nullcontext

import numpy as np
import pytest
from mpi4py import MPI

import gpunewton as gn

from .helpers import NET, assert_close, bars, classifier, emulated_gpu

COMM = MPI.COMM_WORLD
X, Y = bars(45)
X, Y = X[np.argsort(Y, kind="stable")], np.sort(Y)
# Uneven, each lacking a class, and one empty.
OWN = {2: [slice(7), slice(7, 45)], 3: [slice(28), slice(0), slice(28, 45)]}[COMM.size][COMM.rank]


def agreement(backend):
    alone = gn.Objective(NET, X / 255, Y, backend=backend, dtype="float64")
    shared = gn.Objective(NET, X[OWN] / 255, Y[OWN], backend=backend, dtype="float64", comm=COMM)
    assert_close(shared.value(NET.init()), alone.value(NET.init()), 1e-13)
    products = [f.gauss_newton(NET.init(), [44, 40]) @ NET.init(1) for f in (shared, alone)]
    assert_close(*products, 1e-13)
    solvers = [gn.Newton(2, 5, 3), gn.KFAC(1, batch_size=12, refresh=2)]
    solvers += [gn.Adam(batch_size=8, epochs=2), gn.SGD(batch_size=20, epochs=1)] * (
        backend == "cpu"
    )
    names = np.array(["a", "bb", "ccc"])[Y]
    for solver in solvers:
        settings = {"solver": solver, "dtype": "float64", "backend": backend}
        expected = classifier(**settings).fit(X, names, validation=0.2)
        found = classifier(comm=COMM, **settings).fit(X[OWN], names[OWN].tolist(), validation=0.2)
        assert_close(found.theta_, expected.theta_, 1e-9)
        assert_close(*([r.value for r in m.history_] for m in (found, expected)), 1e-9)


def errors():
    spoilt = X[OWN] * (np.nan if COMM.rank == 0 else 1)
    with pytest.raises(ValueError, match="NaN"):
        classifier(comm=COMM).fit(spoilt, Y[OWN])
    with pytest.raises(ValueError, match="seed must be the same on every rank"):
        classifier(comm=COMM, seed=COMM.rank).fit(X[OWN], Y[OWN])
    model = classifier(comm=COMM, seed=None).fit(X[OWN], Y[OWN], callback=lambda _: COMM.rank == 1)
    assert (model.status_, len(model.history_)) == ("stopped", 1)
    with pytest.raises(OSError, match="cannot write"):
        model.save("/dev/null/model")


def with_nccl():
    """NCCL needs GPUs, so MPI stands in for it, on the very pointers that it would be given."""
    calls = []

    class Communicator:
        def __init__(self, ndev, commId, rank):
            assert (ndev, commId, rank) == (COMM.size, b"id", COMM.rank)

        def allReduce(self, sendbuf, recvbuf, count, datatype, op, stream):
            assert (sendbuf, op) == (recvbuf, "sum")
            calls.append(count)
            memory = MPI.buffer.fromaddress(recvbuf, count * datatype.Get_size())
            COMM.Allreduce(MPI.IN_PLACE, [memory, datatype])

    sys.modules["cupy.cuda"].nccl = types.SimpleNamespace(
        available=True,
        get_unique_id=lambda: b"id",
        NcclCommunicator=Communicator,
        NCCL_FLOAT32=MPI.FLOAT,
        NCCL_FLOAT64=MPI.DOUBLE,
        NCCL_SUM="sum",
    )
    agreement("cuda")
    # Three ranks share the two emulated GPUs, which NCCL does not allow.
    assert bool(calls) == (COMM.size == 2)
    assert gn.Objective(NET, X[OWN], Y[OWN], comm=COMM).backend.device == COMM.rank % 2


def fail(how):
    def on_rank_one(_):
        if COMM.rank == 1 and how == "raise":
            raise RuntimeError("trouble on one rank")
        if COMM.rank == 1 and how == "exit":
            sys.exit(3)
        if COMM.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    classifier(comm=COMM).fit(X[OWN], Y[OWN], callback=on_rank_one)


if __name__ == "__main__":
    task = sys.argv[1]
    with emulated_gpu() if task == "cuda" else nullcontext():
        {"cpu": lambda: (agreement("cpu"), errors()), "cuda": with_nccl}.get(
            task, lambda: fail(task)
        )()
    print("finished")
