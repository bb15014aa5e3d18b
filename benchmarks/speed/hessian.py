"""Milliseconds for a Hessian product, beside PyTorch's two ways, on one thread.

Both sides get the same float32 module in eval(), random images and cross-entropy. The double
backward keeps its graph between products, as we keep our forward and backward pass. `torch.func`
takes the tangent of the gradient. Each runs at two batch sizes and in both memory formats, and its
fastest way counts. Times are the process's CPU time, and the sides take turns. The last column is
how far the products differ, relative to the largest entry.
"""

from __future__ import annotations

import argparse
import copy
import itertools
import os
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import gpunewton as gn

from .. import timing
from ..peers.vision import random_module
from ..problems import Shape, random_images
from ..tables import heading, row
from .curvature import cnn3

_SMALL_BATCH = 16
_FORMATS = (torch.contiguous_format, torch.channels_last)
Named = dict[str, torch.Tensor]
Batches = list[tuple[torch.Tensor, torch.Tensor]]
Product = Callable[[], list[torch.Tensor]]  # summed over the images


class _Block(nn.Module):
    def __init__(self, inputs: int, filters: int) -> None:
        super().__init__()
        stride = filters // inputs
        first, second = _normalised(inputs, filters, 3, stride), _normalised(filters, filters, 3, 1)
        self.body = nn.Sequential(first, nn.ReLU(), second)
        self.shortcut = nn.Identity() if stride == 1 else _normalised(inputs, filters, 1, stride)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.body(x) + self.shortcut(x))


def _normalised(inputs: int, filters: int, size: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, filters, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(filters, momentum=1.0))


def normalised_resnet() -> tuple[nn.Module, Shape]:
    """A ResNet-20 for 32x32 images, with the statistics of random ones."""
    widths = [16] * 4 + [32] * 3 + [64] * 3
    blocks = itertools.starmap(_Block, itertools.pairwise(widths))
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)
    module = nn.Sequential(_normalised(3, 16, 3, 1), nn.ReLU(), *blocks, *head)
    with torch.no_grad():
        module(torch.randn(32, 3, 32, 32))
    return module.eval(), (32, 32, 3)


NETS = {"cnn3": cnn3, "resnet": normalised_resnet}


def _summed(parts: list[tuple[torch.Tensor, ...]]) -> list[torch.Tensor]:
    return [sum(each[1:], each[0]) for each in zip(*parts, strict=True)]


def _double_backward(module: nn.Module, batches: Batches, v: Named) -> Product:
    weights = list(module.parameters())
    losses = (cross_entropy(module(X), y, reduction="sum") for X, y in batches)
    gradients = [torch.autograd.grad(loss, weights, create_graph=True) for loss in losses]
    back = partial(torch.autograd.grad, inputs=weights, retain_graph=True)
    return lambda: _summed([back(each, grad_outputs=list(v.values())) for each in gradients])


def _torch_func(module: nn.Module, batches: Batches, v: Named) -> Product:
    weights = {name: each.detach() for name, each in module.named_parameters()}

    def loss(weights: Named, X: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return cross_entropy(torch.func.functional_call(module, weights, X), y, reduction="sum")

    def product(X: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, ...]:
        gradient = partial(torch.func.grad(loss), X=X, y=y)
        return tuple(torch.func.jvp(gradient, (weights,), (v,))[1].values())

    return lambda: _summed(list(itertools.starmap(product, batches)))


_PEERS = {"double backward": _double_backward, "torch.func": _torch_func}


def _fastest(
    peer: Callable[[nn.Module, Batches, Named], Product],
    module: nn.Module,
    X: np.ndarray,
    y: np.ndarray,
    v: dict[str, np.ndarray],
) -> Product:
    best, least = None, np.inf
    for size, layout in itertools.product({min(_SMALL_BATCH, len(X)), len(X)}, _FORMATS):
        own = copy.deepcopy(module).to(memory_format=layout)
        images = torch.tensor(X).permute(0, 3, 1, 2).clone(memory_format=layout)
        batches = list(zip(images.split(size), torch.tensor(y).split(size), strict=True))
        named = own.named_parameters()
        along = {name: torch.empty_like(each).copy_(torch.tensor(v[name])) for name, each in named}
        product = peer(own, batches, along)
        product()
        if (seconds := timing.seconds(product, time.process_time)) < least:
            best, least = product, seconds
    return best


def _compare(module: nn.Module, shape: Shape, images: int, rounds: int) -> list[object]:
    net, theta = gn.from_torch(module, shape)
    X, y = random_images(shape, images), np.arange(images) % net.classes
    f = gn.Objective(net, X, y, backend="cpu")
    v = np.random.default_rng(1).standard_normal(net.size, np.float32)
    H = f.hessian(theta)
    peers = {name: _fastest(each, module, X, y, net.parameters(v)) for name, each in _PEERS.items()}
    named = net.parameters(images * (H @ v))
    found = np.concatenate([named[name].ravel() for name, _ in module.named_parameters()])
    gaps = (
        torch.cat([part.flatten() for part in each()]).numpy() - found for each in peers.values()
    )
    gap = max(np.abs(each).max() for each in gaps) / np.abs(found).max()
    ours = {"product": lambda: H @ v, "building": lambda: f.hessian(theta)}
    times = timing.in_turns(peers | ours, rounds, time.process_time)
    *theirs, product, building = (1e3 * float(np.median(each)) for each in times.values())
    return [*theirs, product, f"{min(theirs) / product:.1f}", building, f"{gap:.0e}"]


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nets", nargs="*", choices=NETS, default=list(NETS))
    parser.add_argument(
        "--torchvision", nargs="+", default=[], metavar="NAME", help="more networks"
    )
    parser.add_argument("--side", type=int, default=224, help="of their images")
    parser.add_argument("--images", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()

    os.environ["GPUNEWTON_THREADS"] = "1"
    torch.set_num_threads(1)
    timing.keep_freed_memory()
    print(timing.hardware("cpu"), "\n")
    heading("network", *_PEERS, "gpunewton", "speed-up", "building H", "difference")
    for name in args.nets:
        torch.manual_seed(0)
        row(name, *_compare(*NETS[name](), args.images, args.rounds))
    for name in args.torchvision:
        module, shape = random_module(name, args.side), (args.side, args.side, 3)
        row(name, *_compare(module, shape, args.images, args.rounds))
