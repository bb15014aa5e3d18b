"""How time and memory change with threads, instruction set, images and ranks.

    python -m benchmarks.scaling [threads avx2 startup images memory ranks]

`ranks` trains on the data set that the variable DATA names, or else on the demo's.

Whatever is compared is run in turns. Short jobs give their least time. Long ones never escape the
noise of a shared machine, so they give their total, and the range of the rounds' ratios.
"""

from __future__ import annotations

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import gpunewton as gn
from gpunewton.cli.demo import DATA

from . import common

ROUNDS = 5


def _in_turns(jobs: dict[object, common.Job], rounds: int = ROUNDS) -> list[float]:
    return np.min(
        [[common.seconds(job) for job in jobs.values()] for _ in range(rounds)], axis=0
    ).tolist()


def _ratio(pairs: list[list[float]]) -> str:
    first, second = np.transpose(pairs)
    ratios = first / second
    return f"{first.sum() / second.sum():.2f}x ({ratios.min():.2f} to {ratios.max():.2f})"


def _cnn3(images: int, backend: str = "cpu") -> dict[str, common.Job]:
    f, _ = common.random_problem("cnn3", (28, 28, 1), images, backend)
    return common.our_jobs(f, f.net.init())


def threads() -> None:
    for name, job in list(_cnn3(3000).items())[:3]:
        one, two = _in_turns(
            {n: lambda n=n, job=job: (os.environ.update(OMP_NUM_THREADS=n), job()) for n in "12"},
            10,
        )
        print(f"two threads over one, {name}: {one / two:.2f}x")
    del os.environ["OMP_NUM_THREADS"]


def avx2() -> None:
    os.environ["GPUNEWTON_CFLAGS"] = "-march=x86-64-v3"
    ours, plain = _in_turns({name: _cnn3(500, name)["product"] for name in ("cpu", "numpy")})
    del os.environ["GPUNEWTON_CFLAGS"]
    print(f"AVX2 build over numpy, product: {plain / ours:.1f}x")


def startup() -> None:
    def fresh(code: str, cache: str) -> float:
        return common.seconds(
            lambda: common.run_json(
                "-c", f"{code}; print(0)", env=os.environ | {"GPUNEWTON_CACHE": cache}
            )
        )

    for name in ("cnn3", "cnn5"):
        use = (
            f"import gpunewton as gn; net = gn.Network.preset('{name}', (28, 28, 1)); "
            "gn.Objective(net, [[[0] * 28] * 28], [0], "
            "backend='cpu').gauss_newton(net.init()) @ net.init()"
        )
        with tempfile.TemporaryDirectory() as cache:
            print(
                f"{name}, whole process: first use {fresh(use, cache):.1f} s, later "
                f"{min(fresh(use, cache) for _ in range(3)):.2f} s"
            )
    timed = "import time; t = time.perf_counter(); import gpunewton; print(time.perf_counter() - t)"
    print(f"import gpunewton: {min(common.run_json('-c', timed) for _ in range(ROUNDS)):.2f} s")


def images() -> None:
    small, large = (common.random_problem("cnn3", (28, 28, 1), n, "cpu")[0] for n in (3000, 30000))
    theta = small.net.init()

    def mean_seconds(f: gn.Objective, runs: int) -> float:
        return common.seconds(lambda: [f.value_and_gradient(theta) for _ in range(runs)]) / runs

    # Ten small runs against one large, so that both meet the same noise.
    pairs = [[mean_seconds(large, 1), mean_seconds(small, 10)] for _ in range(2 * ROUNDS)]
    print(f"gradient of ten times the images: {_ratio(pairs)} the time")


def _train(name: str, side: str, channels: str, count: str, limit: str) -> None:
    X = np.random.default_rng(0).integers(
        0, 256, (int(count), int(side), int(side), int(channels)), np.uint8
    )
    model = gn.Classifier(
        name, gn.Newton(1, cg_max_iter=2), backend="cpu", memory_limit=limit or None
    )
    model.fit(X, np.arange(len(X)) % 10)
    # Not getrusage, whose peak starts from that of the parent process.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps({"peak": 1024 * int(kilobytes)}))


def memory() -> None:
    for name, side, channels, count, limit in (
        ("cnn3", 28, 1, 60000, ""),
        ("cnn3", 28, 1, 60000, "300MB"),
        ("cnn5", 32, 3, 50000, ""),
    ):
        options = f"--net {name} --shape {side} {side} {channels} --images {count}".split()
        options += ["--backend", "cpu", "--json"]
        plan = common.run_json(
            "-m",
            "gpunewton",
            "plan",
            "--solver",
            "newton",
            *options,
            *["--memory-limit", limit] * bool(limit),
        )
        peak = common.run_json(
            "-m", "benchmarks.scaling", "_train", name, side, channels, count, limit
        )["peak"]
        print(
            f"{name}, {count} of {side}x{side}x{channels}, limit {limit or 'none'}: "
            f"peak {peak / 1e6:.0f} MB, planned {plan['peak_bytes'] / 1e6:.0f} MB"
        )


def _iterate(source: str, name: str) -> None:
    from mpi4py import MPI

    comm, (X, y) = MPI.COMM_WORLD, gn.read_dataset(source)
    parts = (np.array_split(values, comm.size)[comm.rank] for values in (X, y))
    # Either does the same work on any number of ranks.
    solver = gn.Newton(1, cg_max_iter=30, cg_tolerance=0) if name == "newton" else gn.BatchNewton(2)
    history = gn.Classifier("cnn3", solver, backend="cpu", comm=comm).fit(*parts).history_
    if comm.rank == 0:
        print(json.dumps({"seconds": sum(record.seconds for record in history)}))


def ranks() -> None:
    source = os.environ.get("DATA", DATA)
    mpiexec = Path(sys.executable).with_name("mpiexec")
    env = os.environ | {"OMP_NUM_THREADS": "1"}

    def seconds(name: str, count: int) -> float:
        command = "-m", __spec__.name, "_iterate", source, name
        return common.run_json(*command, launcher=(mpiexec, "-n", count), env=env)["seconds"]

    for name in ("newton", "batch-newton"):
        pairs = [[seconds(name, 1), seconds(name, 2)] for _ in range(ROUNDS)]
        one, two = np.mean(pairs, axis=0)
        times = f"one rank {one:.1f} s, two {two:.1f} s"
        print(f"{name} on {Path(source).name}: {times}, {_ratio(pairs)}", flush=True)


PARTS = {part.__name__: part for part in (threads, avx2, startup, images, memory, ranks)}
CHILDREN = {child.__name__: child for child in (_train, _iterate)}

if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1] in CHILDREN:
        CHILDREN[sys.argv[1]](*sys.argv[2:])
    else:
        print(common.hardware("cpu"))
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
