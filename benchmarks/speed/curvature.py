"""Seconds for work on the curvature, beside four other tools.

    pip install curvlinops-for-pytorch backpack-for-pytorch laplace-torch torch==2.13.0

Both sides get the same float32 network, random images and cross-entropy, and take turns. A peer
runs at two batch sizes, and its least time counts. Our times include building the operator. The
last column is how far the two results differ, relative to the largest value.
"""

from __future__ import annotations

import argparse
import copy
import resource
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

import gpunewton as gn
from gpunewton.curvature.posteriors import OverLayers

from .. import timing
from ..peers.vision import ready_for_torchvision
from ..problems import Shape, random_images
from ..tables import heading, row

_PEER_BATCHES = (16, 128)
_PEER_BYTES = 12 * 10**9
_EIGENPAIRS = 10
_EIGEN_TOLERANCE = 1e-4  # ours, in float32
Result = Callable[[], np.ndarray]


def cnn3() -> tuple[nn.Module, Shape]:
    layers: list[nn.Module] = []
    for inputs, filters, size in [(1, 32, 5), (32, 64, 3), (64, 64, 3)]:
        layers += [nn.Conv2d(inputs, filters, size, padding=size // 2), nn.MaxPool2d(2), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(576, 10)), (28, 28, 1)


def resnet() -> tuple[nn.Module, Shape]:
    """A ResNet-14 for 32x32 images, with no normalisation, of the parts that BackPACK knows."""
    from backpack.custom_module.branching import Parallel

    def block(inputs: int, filters: int) -> list[nn.Module]:
        stride = filters // inputs
        first = nn.Conv2d(inputs, filters, 3, stride, 1)
        body = nn.Sequential(first, nn.ReLU(), nn.Conv2d(filters, filters, 3, 1, 1))
        shortcut = nn.Identity() if stride == 1 else nn.Conv2d(inputs, filters, 1, stride)
        return [Parallel(body, shortcut), nn.ReLU()]

    layers: list[nn.Module] = [nn.Conv2d(3, 16, 3, 1, 1), nn.ReLU()]
    for inputs, filters in [(16, 16), (16, 16), (16, 32), (32, 32), (32, 64), (64, 64)]:
        layers += block(inputs, filters)
    return nn.Sequential(*layers, nn.AvgPool2d(8), nn.Flatten(), nn.Linear(64, 10)), (32, 32, 3)


class Case:
    def __init__(self, name: str, images: int) -> None:
        torch.manual_seed(0)
        self.module, shape = NETS[name]()
        self.net, _ = gn.from_torch(self.module, shape)
        self.theta = self.net.init().astype(np.float32)
        gn.to_torch(self.net, self.theta, into=self.module)
        self.X = random_images(shape, images)
        self.y = np.arange(images) % 10
        self.f = gn.Objective(self.net, self.X, self.y, "cross_entropy", np.inf, "cpu")

    def batches(self, size: int) -> list[tuple[torch.Tensor, torch.Tensor]]:
        X = torch.tensor(self.X).permute(0, 3, 1, 2).contiguous()
        return list(zip(X.split(size), torch.tensor(self.y).split(size), strict=True))

    def in_torchs_order(self, vector: np.ndarray) -> np.ndarray:
        named = self.net.parameters(vector)
        return np.concatenate([named[name].ravel() for name, _ in self.module.named_parameters()])


def _peer_eigenvalues(case: Case, batch: int) -> np.ndarray:
    from curvlinops import GGNLinearOperator
    from scipy.sparse.linalg import eigsh

    parts = case.module, nn.CrossEntropyLoss(), list(case.module.parameters()), case.batches(batch)
    G = GGNLinearOperator(*parts, check_deterministic=False).to_scipy(np.float32)
    return np.sort(eigsh(G, _EIGENPAIRS, which="LA", tol=_EIGEN_TOLERANCE)[0])[::-1]


def _peer_diagonal(case: Case, batch: int) -> np.ndarray:
    from backpack import backpack, extend
    from backpack.extensions import DiagGGNExact

    module = extend(copy.deepcopy(case.module))
    loss = extend(nn.CrossEntropyLoss(reduction="sum"))
    total = torch.zeros(case.net.size)
    for X, y in case.batches(batch):
        with backpack(DiagGGNExact()):
            loss(module(X), y).backward()
        total += torch.cat([each.diag_ggn_exact.reshape(-1) for each in module.parameters()])
    return np.asarray(total / len(case.y))


def _our_evidence(case: Case) -> Result:
    settings = {"loss": "cross_entropy", "preprocess": "none", "backend": "cpu"}
    model = gn.Classifier(case.net, gn.Newton(0), **settings).fit(case.X, case.y)
    model.model_ = replace(model.model_, theta=case.theta)
    # Not `Laplace.fit`, which fits a second posterior that the peer has no match for.
    layers = OverLayers(model, case.X, case.y, "all")
    return lambda: np.array(layers.posterior(np.ones(len(case.y)), None).numbers["log_evidence"])


def _peer_evidence(case: Case, batch: int) -> np.ndarray:
    """It gives the biases blocks of their own, so the two cannot agree to rounding."""
    from laplace import KronLaplace
    from torch.utils.data import DataLoader, TensorDataset

    posterior = KronLaplace(case.module, "classification")
    posterior.fit(DataLoader(TensorDataset(*case.batches(len(case.y))[0]), batch))
    priors = torch.logspace(-2, 3, 51)
    return np.array(max(float(posterior.log_marginal_likelihood(prior)) for prior in priors))


def _peer_gradients(case: Case, batch: int) -> np.ndarray:
    weights = {name: each.detach() for name, each in case.module.named_parameters()}

    def loss(weights: Any, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        outputs = torch.func.functional_call(case.module, weights, x[None])
        return nn.functional.cross_entropy(outputs, y[None])

    each_image = torch.vmap(torch.func.grad(loss), (None, 0, 0))
    found = [each_image(weights, X, y) for X, y in case.batches(batch)]
    return np.asarray(torch.cat([each[-1].reshape(-1) for each in found[-1].values()]))


def _our_eigenvalues(case: Case) -> Result:
    return lambda: case.f.gauss_newton(case.theta).eigenpairs(_EIGENPAIRS)[0]


def _our_diagonal(case: Case) -> Result:
    return lambda: case.f.gauss_newton(case.theta).diagonal()


def _our_gradients(case: Case) -> Result:
    return lambda: case.f.image_gradients(case.theta)[-1]


class Work(NamedTuple):
    ours: Callable[[Case], Result]  # what it does before it returns the job is not timed
    peer: Callable[[Case, int], np.ndarray]
    is_like_theta: bool = False


WORKS = {
    "eigenpairs": Work(_our_eigenvalues, _peer_eigenvalues),
    "diagonal": Work(_our_diagonal, _peer_diagonal, is_like_theta=True),
    "laplace": Work(_our_evidence, _peer_evidence),
    "gradients": Work(_our_gradients, _peer_gradients, is_like_theta=True),
}
NETS = {"cnn3": cnn3, "resnet": resnet}


def _compare(case: Case, work: Work, rounds: int) -> tuple[float, float, str, str]:
    ours = work.ours(case)
    peers = {batch: partial(work.peer, case, batch) for batch in _PEER_BATCHES}
    # This also keeps compiling and imports out of the times.
    found, expected = ours(), peers[_PEER_BATCHES[0]]()
    if work.is_like_theta:
        found = case.in_torchs_order(found)
    gap = np.abs(found - expected).max() / np.abs(expected).max()
    times = timing.in_turns({"ours": ours, **peers}, rounds)
    own = np.median(times.pop("ours"))
    theirs = np.median(np.min(list(times.values()), axis=0))
    return theirs, own, f"{theirs / own:.1f}", f"{gap:.0e}"


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nets", nargs="+", choices=NETS, default=list(NETS))
    parser.add_argument("--works", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--images", type=int, default=512)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()

    ready_for_torchvision()
    timing.keep_freed_memory()
    resource.setrlimit(resource.RLIMIT_DATA, (_PEER_BYTES, _PEER_BYTES))
    print(timing.hardware("cpu"), "\n")
    heading("network", "work", "the peer", "gpunewton", "speed-up", "difference")
    for name in args.nets:
        case = Case(name, args.images)
        for work in args.works:
            row(name, work, *_compare(case, WORKS[work], args.rounds))
