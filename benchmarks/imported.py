"""Milliseconds an image for torchvision's networks, imported and in PyTorch, taken in turns.

    python -m benchmarks.imported [--backend cuda] [NAME ...]

PyTorch runs the same function, with batch normalisation folded and channels last. It takes a
product in two ways, by `torch.func` and by differentiating a kept backward pass, and with two batch
sizes; its least time counts. The times are the rounds' medians, and the ratios their range.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

import gpunewton as gn
from gpunewton.support.arrays import to_host
from tests.helpers import with_torchvision

from . import common

SHAPE = (224, 224, 3)
JOBS = ("gradient", "product")


def imported(name: str) -> tuple[gn.Network, np.ndarray]:
    """With statistics from random images, and layer scales of a trained size: as they are made,
    the networks' values vanish with depth."""
    torch.manual_seed(0)
    module = with_torchvision("torchvision").models.get_model(name, num_classes=10)
    for part in module.modules():
        if isinstance(part, nn.BatchNorm2d):
            part.momentum = 1.0
        if hasattr(part, "layer_scale"):
            part.layer_scale.data.fill_(0.1)
    with torch.no_grad():
        module(torch.randn(8, 3, *SHAPE[:2]))
    net, theta = gn.from_torch(module, SHAPE)
    return net, theta.astype(np.float32)


class Peer:
    def __init__(self, net: gn.Network, theta: np.ndarray, v: np.ndarray, device: str) -> None:
        def placed(vector: np.ndarray) -> nn.Module:
            return gn.to_torch(net, vector).to(device, memory_format=torch.channels_last)

        self.module = placed(theta)
        self.device = device
        self.named = dict(self.module.named_parameters())
        self.parameters = list(self.named.values())
        self.direction = {name: each.detach() for name, each in placed(v).named_parameters()}

    def gradient(self, x: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return torch.autograd.grad(self.module(x).square().sum(), self.parameters)

    def _kept(self, x: torch.Tensor) -> tuple[torch.Tensor, Callable]:
        """Neither way repeats the forward pass for the backward one."""
        outputs = self.module(x)

        def back(moved: torch.Tensor) -> tuple[torch.Tensor, ...]:
            return torch.autograd.grad(outputs, self.parameters, 2 * moved, retain_graph=True)

        return outputs, back

    def forward_product(self, x: torch.Tensor) -> common.Job:
        _, back = self._kept(x)
        fixed = {name: each.detach() for name, each in self.named.items()}

        def logits(parameters: dict[str, torch.Tensor]) -> torch.Tensor:
            return torch.func.functional_call(self.module, parameters, x)

        return lambda: back(torch.func.jvp(logits, (fixed,), (self.direction,))[1])

    def backward_product(self, x: torch.Tensor) -> common.Job:
        outputs, back = self._kept(x)
        unit = torch.zeros_like(outputs, requires_grad=True)
        pulled = torch.autograd.grad(outputs, self.parameters, unit, create_graph=True)
        direction = list(self.direction.values())
        return lambda: back(torch.autograd.grad(pulled, unit, direction, retain_graph=True)[0])

    def products(self, x: torch.Tensor) -> list[common.Job]:
        ways = [self.forward_product(x), self.backward_product(x)]
        try:
            ways[1]()
        except (RuntimeError, NotImplementedError):  # hardsigmoid has no second derivative
            ways.pop()
        return ways


def _flat(parts: tuple[torch.Tensor, ...]) -> np.ndarray:
    ordered = [(part.movedim(1, 3) if part.ndim == 4 else part).flatten() for part in parts]
    return torch.cat(ordered).cpu().numpy()


def measure(name: str, args: argparse.Namespace) -> str:
    net, theta = imported(name)
    rng = np.random.default_rng(0)
    v = rng.standard_normal(net.size, np.float32)
    X = rng.standard_normal((args.images, *SHAPE), np.float32)
    f = gn.Objective(net, X, np.arange(len(X)) % 10, "squared", backend=args.backend)
    placed, moving = f.vector("theta", theta), f.vector("v", v)
    G = f.gauss_newton(placed)
    ours = {"gradient": lambda: f.value_and_gradient(placed), "product": lambda: G @ moving}
    peer = Peer(net, theta, v, "cuda" if args.backend == "cuda" else "cpu")
    images = torch.tensor(X, device=peer.device).movedim(3, 1)

    # A time means nothing unless both sides compute the same.
    expected = to_host(G @ v) * len(X)
    found = _flat(peer.forward_product(images)())
    np.testing.assert_allclose(found, expected, atol=2e-2 * np.abs(expected).max())

    def take(best: dict[str, float], job: str, work: common.Job, count: int) -> None:
        best[job] = min(best[job], 1e3 * common.seconds(common.finished(f.backend, work)) / count)

    rounds = []
    for _ in range(args.rounds):
        own, theirs = defaultdict(lambda: math.inf), defaultdict(lambda: math.inf)
        for x in images[: len(X) // 4], images:
            ways = [("gradient", lambda x=x: peer.gradient(x))]
            for job, work in ways + [("product", way) for way in peer.products(x)]:
                take(theirs, job, work, len(x))
                take(own, job, ours[job], len(X))
        rounds.append((own, theirs))
    cells = []
    for job in JOBS:
        own, theirs = np.array([[side[job] for side in each] for each in rounds]).T
        ratios = theirs / own
        times = f"{np.median(theirs):.1f} / {np.median(own):.1f}"
        cells.append(f"{times}: {ratios.min():.1f} to {ratios.max():.1f}x")
    return f"| {name} | {' | '.join(cells)} | {G.jacobian} |"


def main() -> None:
    parser = argparse.ArgumentParser(description="Time imported networks against PyTorch.")
    parser.add_argument("names", nargs="*", default=["mobilenet_v3_small", "convnext_tiny"])
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--images", type=int, default=16)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    common.keep_freed_memory()
    warnings.simplefilter("ignore", DeprecationWarning)
    print(common.hardware(args.backend), "\n\n| network | gradient | product | its form |")
    print("| --- " * 4 + "|")
    for name in args.names:
        print(measure(name, args), flush=True)


if __name__ == "__main__":
    main()
