"""Times our passes and the peers' in turns, and sets them side by side in a table."""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..tables import heading, row
from ..timing import Job, in_turns

OURS = "gpunewton"
PLAIN = "PyTorch"
Times = dict[tuple[str, str], float]  # seconds an image, by side and job
_PEERS_JOB = {"loss": "loss", "gradient": "gradient"}
_PEERS_JOB |= dict.fromkeys(("free", "stored", "jacobian"), "product")


class Way(NamedTuple):
    """One of a side's ways to do some jobs, such as with one size of batch."""

    side: str
    jobs: dict[str, Job]
    images: int


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--rounds", type=int, default=3)
    # The runs of the paper's experiment take 57 or more in an iteration, on average.
    parser.add_argument("--cg-steps", type=int, default=50, help="that share a Jacobian (50)")


def measure(
    ours: Way, peers: Iterable[Way], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> Times:
    """The median over the rounds, of each side's least time in a round. Each of a peer's ways takes
    turns with those of our jobs that it does too."""
    found = defaultdict(list)
    for way in peers:
        jobs = {(way.side, name): job for name, job in way.jobs.items()}
        jobs |= {
            (OURS, name): job for name, job in ours.jobs.items() if _PEERS_JOB[name] in way.jobs
        }
        in_turns(jobs, 1)  # which may compile
        for (side, name), seconds in in_turns(jobs, rounds, clock).items():
            found[side, name].append(seconds / (ours.images if side == OURS else way.images))
        del way, jobs  # before the next is made, as each holds its forward pass
    return {key: float(np.median(np.min(each, axis=0))) for key, each in found.items()}


def of_peers(times: Times, our_job: str) -> dict[str, float]:
    return {
        side: seconds
        for (side, job), seconds in times.items()
        if side != OURS and job == _PEERS_JOB[our_job]
    }


class Table(NamedTuple):
    peers: tuple[str, ...]
    units_a_second: float
    cg_steps: int

    def show_heading(self) -> None:
        columns = ["network", "pass", *self.peers, OURS, f"speed-up over {PLAIN}"]
        if len(self.peers) > 1:
            columns.append("over the fastest")
        heading(*columns)

    def _row(self, case: str, title: str, ours: float, theirs: dict[str, float]) -> None:
        sides = [*map(theirs.get, self.peers), ours]
        cells = [self.units_a_second * each if each else "" for each in sides]
        rivals = [theirs.get(PLAIN)]
        if len(self.peers) > 1:
            rivals.append(min(theirs.values(), default=None))
        row(case, title, *cells, *(f"{each / ours:.1f}" if each else "" for each in rivals))

    def show(self, case: str, times: Times) -> None:
        """The forward pass that a peer keeps for its products is never counted."""
        titles = {
            "loss": "loss",
            "gradient": "gradient",
            "free": "product, with no stored Jacobian",
            "stored": "product, with a stored Jacobian",
        }
        for job, title in titles.items():
            if theirs := of_peers(times, job):
                self._row(case, title, times[OURS, job], theirs)
        if (building := times.get((OURS, "jacobian"))) is None:
            return
        self._row(case, "building that Jacobian", building, {})
        in_all = times[OURS, "stored"] + building / self.cg_steps
        title = f"product, with the building shared by {self.cg_steps} CG steps"
        self._row(case, title, in_all, of_peers(times, "stored"))
