"""Seconds for influence through all layers, beside kronfluence's EKFAC.

    pip install kronfluence

Both sides start from the same trained module and the package's clothes, and end with all the
scores. The times are of the process, so set OMP_NUM_THREADS=1. The peer runs as it comes, and also
with its factors measured on no more images than ours are. With --halves, the network is trained
again on so many random halves, and each tool gets its linear datamodeling score.
"""

from __future__ import annotations

import argparse
import time
from functools import partial

import numpy as np
import torch

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.engine.corrected_factors import FEWEST_DRAWS, MOST_DRAWS

from .. import timing
from ..data import drawn, on_all_images, splits
from ..retraining import agreement, on_halves
from ..scorecard.probabilities import log_losses
from ..tables import heading, row
from .curvature import cnn3
from .hessian import normalised_resnet

NETS = {"cnn3": cnn3, "resnet": normalised_resnet}
_WARMING_IMAGES = 64


class Case:
    def __init__(self, name: str, images: int, asked: int, epochs: int) -> None:
        torch.manual_seed(0)
        self._module, self._shape = NETS[name]()
        self._net, _ = gn.from_torch(self._module.train(), self._shape)
        self._epochs = epochs
        train, test = splits(DATA)
        self.X, self.y = self._fitting(*drawn(train, images, 0))
        self.T, self.t = self._fitting(*drawn(test, asked, 0))
        model = self._trained(slice(None))
        gn.to_torch(model.network_, model.theta_, into=self._module.eval())
        self.accuracy = model.score(self.T, self.t)

    def _fitting(self, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side, _, channels = self._shape
        frame = [(side - X.shape[1]) // 2] * 2
        framed = np.pad(X, [(0, 0), frame, frame, (0, 0)]).repeat(channels, axis=3)
        return framed / np.float32(128) - np.float32(0.5), np.asarray(y, np.int64)

    def _trained(self, rows: np.ndarray | slice) -> gn.Classifier:
        model = gn.Classifier(self._net, gn.KFAC(self._epochs), preprocess="none", backend="cpu")
        with on_all_images():
            return model.fit(self.X[rows], self.y[rows])

    def losses_after(self, rows: np.ndarray) -> np.ndarray:
        return log_losses(self._trained(rows).predict_proba(self.T), self.t)

    def ours(self, images: int | None = None, trainable: str = "all") -> np.ndarray:
        model = gn.Classifier.from_torch(self._module, self._shape, backend="cpu")
        return gn.influence(model, self.X[:images], self.y[:images], self.T, self.t, trainable)

    def peer(self, images: int | None = None, **settings: object) -> np.ndarray:
        from ..peers import by_kronfluence  # so that --help needs no kronfluence

        sets = (self.X[:images], self.y[:images]), (self.T, self.t)
        train, asked = ([torch.tensor(X).permute(0, 3, 1, 2), torch.tensor(y)] for X, y in sets)
        return by_kronfluence.scores(self._module, train, asked, **settings)


def _compare(name: str, args: argparse.Namespace) -> None:
    case = Case(name, args.images, args.asked, args.epochs)
    peer = partial(case.peer, batch=args.batch)
    tools = {
        "gpunewton": case.ours,
        "kronfluence": peer,
        "kronfluence, on as few images": partial(peer, most_images=(FEWEST_DRAWS, MOST_DRAWS)),
        "gpunewton, the head alone": partial(case.ours, trainable="head"),
    }
    for tool in case.ours, peer, tools["gpunewton, the head alone"]:
        tool(_WARMING_IMAGES)  # keeps compiling and imports out of the times
    found: dict[str, np.ndarray] = {}
    jobs = {each: lambda each=each: found.update({each: tools[each]()}) for each in tools}
    times = timing.in_turns(jobs, args.rounds, time.process_time)
    halves = on_halves(args.images, args.halves, case.losses_after) if args.halves else None
    for tool, effects in found.items():
        seconds, own = np.median(times[tool]), np.median(times["gpunewton"])
        score = f"{halves.score(effects):.2f}" if halves else ""
        like_ours = f"{agreement(effects, found['gpunewton']):.2f}"
        row(
            f"{name}, {case.accuracy:.0%} right",
            tool,
            seconds,
            f"{seconds / own:.1f}",
            like_ours,
            score,
        )


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nets", nargs="+", choices=NETS, default=list(NETS))
    parser.add_argument("--images", type=int, default=2000)
    parser.add_argument("--asked", type=int, default=100)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--batch", type=int, default=32, help="the peer's")
    parser.add_argument("--halves", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=1)
    args = parser.parse_args()

    timing.keep_freed_memory()
    print(timing.hardware("cpu"), "\n")
    heading("network", "tool", "seconds", "over ours", "correlation with ours", "score on halves")
    for name in args.nets:
        _compare(name, args)
