"""Run by test_mpi.py under mpiexec. Each rank compares the shared result with its own, alone."""

import itertools
import os
import signal
import sys
import warnings

import numpy as np
import pytest
from mpi4py import MPI

import gpunewton as gn
from tests.gpu import emulator, nccl
from tests.helpers import NET, SMALL_RESIDUAL, assert_close, bars, classifier, interrupt_after
from tests.named import NAMED, theta_of

COMM = MPI.COMM_WORLD
X, Y = bars(45)
X, Y = X[np.argsort(Y, kind="stable")], np.sort(Y)
# Uneven, each lacking a class, and one empty.
OWN = {2: [slice(7), slice(7, 45)], 3: [slice(28), slice(0), slice(28, 45)]}[COMM.size][COMM.rank]


def hessians():
    """Folding's term takes the gradient of all ranks, one of which may hold none of the sample."""
    net, theta = NAMED["shared"], theta_of(NAMED["shared"])
    images = np.random.default_rng(0).standard_normal((len(X), *net.input_shape))
    settings = {"C": 1.0, "backend": "numpy", "dtype": "float64"}
    alone = gn.Objective(net, images, Y, **settings)
    shared = gn.Objective(net, images[OWN], Y[OWN], comm=COMM, **settings)
    for sample in None, [44, 40]:
        found, expected = (f.hessian(theta, sample) for f in (shared, alone))
        assert_close(found @ net.init(1), expected @ net.init(1), 1e-12)
    assert_close(found.diagonal(probes=2), expected.diagonal(probes=2), 1e-12)


def spectra():
    """Only one rank has a limit, and still all must make the same products."""
    settings = {"C": 1.0, "backend": "numpy", "dtype": "float64"}
    limit = "1GB" if COMM.rank == 1 else None
    alone = gn.Objective(NET, X / 255, Y, memory_limit="1GB", **settings)
    shared = gn.Objective(NET, X[OWN] / 255, Y[OWN], comm=COMM, memory_limit=limit, **settings)

    def results(f, seed):
        H = f.hessian(NET.init(), [0, 20, 44])
        least, _ = H.block("conv2").eigenpairs(1, "smallest", seed=seed)
        return least, np.array(H.trace(12, seed=seed)), np.array(H.density(1, 6, seed=seed))

    for found, expected in zip(results(shared, 1), results(alone, 1), strict=True):
        assert_close(found, expected, 1e-8)
    drawn = b"".join(each.tobytes() for each in results(shared, None))
    assert len(set(COMM.allgather(drawn))) == 1


def agreement(backend):
    own = f"cuda:{COMM.rank % 2}" if backend == "cuda" else backend
    alone = gn.Objective(NET, X / 255, Y, backend=own, dtype="float64")
    shared = gn.Objective(NET, X[OWN] / 255, Y[OWN], backend=backend, dtype="float64", comm=COMM)
    assert_close(shared.value(NET.init()), alone.value(NET.init()), 1e-13)
    products = [f.gauss_newton(NET.init(), [44, 40]) @ NET.init(1) for f in (shared, alone)]
    assert_close(*products, 1e-13)
    solvers = [gn.Newton(2, 5, 3), gn.BatchNewton(2), gn.KFAC(1, batch_size=12, refresh=2)]
    solvers += [gn.Adam(batch_size=8, epochs=2), gn.SGD(batch_size=20, epochs=1)] * (
        backend == "cpu"
    )
    names = np.array(["a", "bb", "ccc"])[Y]
    for solver in solvers:
        settings = {"solver": solver, "dtype": "float64", "backend": backend}
        settings["preprocess"] = "paper" if solver.name == "newton" else "auto"
        expected = classifier(**settings | {"backend": own}).fit(X, names, validation=0.2)
        found = classifier(comm=COMM, **settings).fit(X[OWN], names[OWN].tolist(), validation=0.2)
        assert_close(found.theta_, expected.theta_, 1e-9)
        assert_close(found.familiarity(X), expected.familiarity(X), 1e-9)
        assert_close(*([r.value for r in m.history_] for m in (found, expected)), 1e-9)
    settings = {
        "solver": gn.KFAC(2, batch_size=7, factors="centred"),
        "dtype": "float64",
        "trainable": 3,
    }
    settings |= {"augment": ["flip", "crop"], "class_weight": "balanced", "backend": own}
    expected = gn.Classifier(SMALL_RESIDUAL, **settings).fit(X, Y)
    found = gn.Classifier(SMALL_RESIDUAL, comm=COMM, **settings | {"backend": backend}).fit(
        X[OWN], Y[OWN]
    )
    assert_close(found.theta_, expected.theta_, 1e-8)


NORMALISED = [
    *[gn.Whiten(), gn.Conv(4, 3, pool=2, relu=False), gn.BatchNorm(), gn.Activation("gelu")],
    *[gn.Dense(5, relu=False), gn.BatchNorm(), gn.Activation("gelu")],
]


def norms(backend, folder):
    """A group's images lie on several ranks, and some batches have fewer groups than ranks."""
    own = f"cuda:{COMM.rank % 2}" if backend == "cuda" else backend
    weights = np.arange(len(X)) % 4 * np.where(np.arange(len(X)) < 7, 0, 1)  # none on a rank
    jitter = ["flip", "crop"]
    jobs = [
        (gn.Classifier, gn.KFAC(2, batch_size=40), jitter, None),
        (gn.Classifier, gn.BatchNewton(2), jitter, weights),
        (gn.Regressor, gn.KFAC(2, batch_size=16, factors="centred"), [], weights),
        (gn.Classifier, gn.Newton(2, 20, 3), [], weights),
    ]

    def fit(kind, solver, augment, weights, rows=OWN, comm=COMM, backend=backend, **job):
        settings = {"augment": augment, "dtype": "float64", "backend": backend, "comm": comm}
        model = kind(NORMALISED, solver, C=1.0, **settings)
        return model.fit(X[rows], Y[rows], None if weights is None else weights[rows], **job).theta_

    for number, job in enumerate(jobs):
        found = fit(*job)
        assert_close(found, fit(*job, slice(None), None, own), 1e-8)
        assert len(set(COMM.allgather(found.tobytes()))) == 1
        checkpoint = f"{folder}/{number}"
        with pytest.raises(KeyboardInterrupt):
            fit(*job, checkpoint=checkpoint, callback=interrupt_after(1))
        assert np.array_equal(fit(*job, checkpoint=checkpoint, resume=True), found)


def errors():
    fitted = classifier(comm=COMM).fit(X[OWN], Y[OWN])
    if COMM.rank == COMM.size - 1:  # no other rank takes part
        assert fitted.score(X, Y) == np.mean(fitted.predict(X) == Y)
    spoilt = X[OWN] * (np.nan if COMM.rank == 0 else 1)
    with pytest.raises(ValueError, match="NaN"):
        classifier(comm=COMM).fit(spoilt, Y[OWN])
    with pytest.raises(ValueError, match="seed must be the same on every rank"):
        classifier(comm=COMM, seed=COMM.rank).fit(X[OWN], Y[OWN])
    model = classifier(comm=COMM, seed=None).fit(X[OWN], Y[OWN], callback=lambda _: COMM.rank == 1)
    assert (model.status_, len(model.history_)) == ("stopped", 1)
    # Each rank has its own clock, and all must stop at the same step.
    timed = classifier(solver=gn.BatchNewton(max_seconds=0.3), comm=COMM).fit(X[OWN], Y[OWN])
    assert set(COMM.allgather((timed.status_, timed.theta_.tobytes()))) == {
        ("max_seconds", timed.theta_.tobytes())
    }
    with pytest.raises(ValueError, match="Laplace needs all the images in one process"):
        gn.Laplace(model).fit(X[OWN], Y[OWN])
    with pytest.raises(OSError, match="cannot write"):
        model.save("/dev/null/model")


def with_nccl():
    log, machine = nccl.install(), emulator.install()
    agreement("cuda")
    # Three ranks share the two emulated GPUs, which NCCL does not allow.
    assert log.count("start") == (COMM.size == 2) and (log.count("sum") > 9) == (COMM.size == 2)
    assert machine.contexts == {COMM.rank % 2}


def nccl_fails(step):
    nccl.install(step)
    with warnings.catch_warnings(record=True, action="always") as said:
        warnings.simplefilter("ignore", UserWarning)  # the fits are short
        agreement("cuda")
    assert ["NCCL did not start" in str(each.message) for each in said] == [True] * (COMM.rank == 0)


def sharing():
    machine = emulator.install()

    machine.visible = [COMM.rank % 2]  # as under Slurm, where each rank sees its own as number 0
    backend = gn.Objective(NET, X[OWN], Y[OWN], backend="cuda", comm=COMM).backend
    assert round(machine.capacity / backend.memory_budget()) == (1 if COMM.rank == 1 else 2)


def resume(folder):
    """Each rank's clock favours other kernels, and their free memory differs and then changes."""
    from gpunewton.backends.cuda import tuner

    machine = emulator.install()
    os.environ |= {"GPUNEWTON_TUNE": "on", "GPUNEWTON_CACHE": f"{folder}/{COMM.rank}"}
    clock = itertools.count(1)
    tuner.Trial.seconds = lambda *_: 1 + next(clock) * (1 if COMM.rank else -1e-6)
    choices = gn.Objective(NET, X[OWN], Y[OWN], backend="cuda", comm=COMM).backend.choices
    assert choices and COMM.allgather(choices) == [choices] * 2

    def fit(free, **job):
        machine.capacity = emulator.held_bytes(machine)[COMM.rank] + int(free[COMM.rank])
        model = classifier(3, backend="cuda", comm=COMM)
        return model.fit(X[OWN], Y[OWN], **job).theta_

    scarce, plenty = (1e9, 4e5), (1e9, 1e9)
    with pytest.raises(KeyboardInterrupt):
        fit(scarce, checkpoint=f"{folder}/state", callback=interrupt_after(1))
    resumed = fit(plenty, checkpoint=f"{folder}/state", resume=True)
    assert np.array_equal(resumed, fit(scarce)) and not np.array_equal(resumed, fit(plenty))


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
    task, *arguments = sys.argv[1:]
    tasks = {"cpu": lambda: (agreement("cpu"), hessians(), spectra(), errors()), "cuda": with_nccl}
    tasks |= {"nccl": nccl_fails, "sharing": sharing, "resume": resume, "fail": fail}
    tasks["norms"] = norms
    tasks[task](*arguments)
    print("finished")
