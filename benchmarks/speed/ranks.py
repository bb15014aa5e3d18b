"""The speed-up from one MPI rank to two, each with one thread."""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import gpunewton as gn

from ..processes import calling, printed_json
from ..tables import heading, ratio, row
from ..timing import hardware

# Each does the same work on any number of ranks.
_WORKS = {
    "a Newton iteration of 30 CG steps": gn.Newton(1, cg_max_iter=30, cg_tolerance=0),
    "two epochs of BatchNewton": gn.BatchNewton(2),
}


def print_seconds(source: str, work: str) -> None:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    parts = (np.array_split(values, comm.size)[comm.rank] for values in gn.read_dataset(source))
    with warnings.catch_warnings(action="ignore"):  # that so short a run learns nothing
        model = gn.Classifier("cnn3", _WORKS[work], backend="cpu", comm=comm).fit(*parts)
    if comm.rank == 0:
        print(sum(record.seconds for record in model.history_))


def _seconds(source: Path, work: str, ranks: int) -> float:
    launcher = Path(sys.executable).with_name("mpiexec"), "-n", ranks
    program = calling(print_seconds, str(source), work)
    return printed_json(*program, launcher=launcher, OMP_NUM_THREADS="1")


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="a data set")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()

    print(hardware("cpu"), "\n")
    heading("work", "seconds, one rank", "seconds, two ranks", "speed-up, and its range")
    for work in _WORKS:
        rounds = [[_seconds(args.folder, work, n) for n in (1, 2)] for _ in range(args.rounds)]
        one, two = np.transpose(rounds)
        row(work, one.mean(), two.mean(), ratio(one, two))
