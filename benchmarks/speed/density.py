"""Seconds for the spectral density of the Hessian, beside PyHessian and curvlinops.

    pip install pyhessian curvlinops-for-pytorch torch==2.13.0

All get the same float32 network, random images, cross-entropy, probes and number of steps, and take
turns on one thread. Our time includes building the operator and smoothing the density. The peers'
end with their quadrature's nodes, so curvlinops is spared its search for the spectrum's ends.
PyHessian gets all images as one batch, whose graph it keeps. A short trial chooses each peer's
faster memory format, and for curvlinops the faster of two batch sizes.

The last column is the largest relative difference from either peer's density, wherever that is
above a hundredth of one eigenvalue's peak. For it, all are smoothed by the same Gaussian.
"""

from __future__ import annotations

import argparse
import copy
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import nn

import gpunewton as gn

from .. import timing
from ..peers.vision import ready_for_torchvision
from ..problems import random_images
from ..tables import heading, row
from .hessian import NETS

_PEER_BATCHES = (16, 128)
_FORMATS = (torch.contiguous_format, torch.channels_last)
_TRIAL_STEPS = 3
_WIDTH = 1 / 20  # of the spectrum's extent
_VISIBLE = 0.01  # of one eigenvalue's peak
Rule = tuple[np.ndarray, np.ndarray]  # the nodes and weights of all probes


class Case:
    def __init__(self, name: str, images: int, probes: int, steps: int) -> None:
        torch.manual_seed(0)
        module, shape = NETS[name]()
        self.module = module.eval()
        self.net, self.theta = gn.from_torch(self.module, shape)
        X, y = random_images(shape, images), np.arange(images) % 10
        self.f = gn.Objective(self.net, X, y, "cross_entropy", np.inf, "cpu")
        self.X, self.y = torch.tensor(X).permute(0, 3, 1, 2).contiguous(), torch.tensor(y)
        self.probes, self.steps = probes, steps
        self.signs = list(self._our_signs())

    def _our_signs(self) -> Iterator[list[torch.Tensor]]:
        """Each probe that the default seed gives, by the module's parameters."""
        rng, first = np.random.default_rng(0), self.f.first_trained
        for _ in range(self.probes):
            signs = np.zeros(self.net.size, np.float32)
            signs[first:] = np.where(rng.integers(2, size=len(signs) - first, dtype=bool), -1, 1)
            named = self.net.parameters(signs)
            yield [torch.tensor(named[name].copy()) for name, _ in self.module.named_parameters()]

    def ours(self, **settings: float) -> tuple[np.ndarray, np.ndarray]:
        return self.f.hessian(self.theta).density(self.probes, self.steps, **settings)

    def _in_format(self, layout: torch.memory_format) -> tuple[nn.Module, torch.Tensor]:
        module = copy.deepcopy(self.module).to(memory_format=layout)
        return module, self.X.clone(memory_format=layout)

    def pyhessian(self, layout: torch.memory_format, steps: int) -> Rule:
        from pyhessian import hessian

        def eig(matrix: torch.Tensor, eigenvectors: bool) -> tuple[torch.Tensor, torch.Tensor]:
            """PyTorch no longer has the function that PyHessian calls."""
            values, vectors = torch.linalg.eigh(matrix)
            return values[:, None], vectors

        module, X = self._in_format(layout)
        signs = [part.clone() for probe in self.signs for part in probe]
        with (
            mock.patch("torch.eig", eig, create=True),
            mock.patch("torch.randint_like", side_effect=signs),
            warnings.catch_warnings(action="ignore"),  # of its backward(create_graph=True)
        ):
            H = hessian(module, nn.CrossEntropyLoss(), (X, self.y), cuda=False)
            nodes, weights = H.density(steps, self.probes)
        return np.ravel(nodes), np.ravel(weights)

    def curvlinops(self, layout: torch.memory_format, batch: int, steps: int) -> Rule:
        from curvlinops import HessianLinearOperator
        from curvlinops.papyan2020traces import spectrum

        module, X = self._in_format(layout)
        batches = list(zip(X.split(batch), self.y.split(batch), strict=True))
        parts = module, nn.CrossEntropyLoss(), list(module.parameters()), batches
        H = HessianLinearOperator(*parts, check_deterministic=False)
        signs = [torch.cat([part.ravel() for part in probe]) for probe in self.signs]
        with (
            mock.patch.object(spectrum, "randn", side_effect=signs),
            warnings.catch_warnings(action="ignore"),  # of a missing batching rule
        ):
            found = [spectrum.fast_lanczos(H, steps) for _ in signs]
        nodes = torch.cat([values for values, _ in found])
        return nodes.numpy(), torch.cat([vectors[0] ** 2 for _, vectors in found]).numpy()

    def difference(self, rules: list[Rule]) -> float:
        width = _WIDTH * float(np.ptp(rules[0][0]))
        points, density = self.ours(width=width)
        peak = 1 / (width * np.sqrt(2 * np.pi))
        gaps = []
        for nodes, weights in rules:
            bumps = peak * np.exp(-0.5 * ((points[:, None] - nodes) / width) ** 2)
            theirs = bumps @ weights / self.probes
            shown = theirs > _VISIBLE * peak / (self.net.size - self.f.first_trained)
            gaps.append(np.abs(density[shown] / theirs[shown] - 1).max())
        return float(np.max(gaps))


def _fastest(ways: list[Callable[[int], Rule]]) -> Callable[[int], Rule]:
    ways[0](_TRIAL_STEPS)  # which keeps imports out of the times
    return min(ways, key=lambda way: timing.seconds(partial(way, _TRIAL_STEPS), time.process_time))


def _compare(case: Case, rounds: int) -> list[object]:
    pyhessian = _fastest([partial(case.pyhessian, layout) for layout in _FORMATS])
    curvlinops = _fastest(
        [partial(case.curvlinops, layout, batch) for layout in _FORMATS for batch in _PEER_BATCHES]
    )
    case.ours()  # and this compiling
    rules: list[Rule] = []
    jobs = {
        "PyHessian": lambda: rules.append(pyhessian(case.steps)),
        "curvlinops": lambda: rules.append(curvlinops(case.steps)),
        "ours": case.ours,
    }
    *theirs, own = map(np.median, timing.in_turns(jobs, rounds, time.process_time).values())
    return [*theirs, own, f"{min(theirs) / own:.1f}", f"{case.difference(rules):.0e}"]


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nets", nargs="+", choices=NETS, default=list(NETS))
    parser.add_argument("--images", type=int, default=128)
    parser.add_argument("--probes", type=int, default=1)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()

    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    ready_for_torchvision()
    timing.keep_freed_memory()
    print(timing.hardware("cpu"), "\n")
    heading("network", "PyHessian", "curvlinops", "gpunewton", "speed-up", "difference")
    for name in args.nets:
        row(name, *_compare(Case(name, args.images, args.probes, args.steps), args.rounds))
