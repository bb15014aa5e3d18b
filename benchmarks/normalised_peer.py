"""A network as a PyTorch user would train it on colour images: with batch normalisation, flips and
shifts, and AdamW or SGD on a one-cycle schedule with a hand-picked peak."""

from __future__ import annotations

import time
from typing import NamedTuple

import torch
from torch import nn

import gpunewton as gn
from gpunewton.backends.fused_nodes import Affine
from gpunewton.io.readers.base import Dataset
from gpunewton.nn.nodes import IMAGES, Node

_BATCH = 128


class Recipe(NamedTuple):
    is_sgd: bool
    rate: float  # at the peak
    decay: float
    output_scale: float = 1.0
    smoothing: float = 0.0
    shift: int = 2  # the most, in pixels


ADAMW = Recipe(False, 5e-3, 0.05)
# Under one rate for all layers, the output layer is the first to overshoot.
SGD = Recipe(True, 0.2, 5e-4, 1 / 8, 0.1)


def _module(node: Node) -> nn.Module:
    if not isinstance(node, Affine):
        pool = nn.AvgPool2d if node.mean else nn.MaxPool2d
        return pool((node.size, node.window_width), node.stride, node.pad)
    if node.dense:
        return nn.Sequential(nn.Flatten(), nn.Linear(node.depth, node.filters))
    return nn.Sequential(
        nn.Conv2d(node.channels, node.filters, node.size, node.stride, node.pad, bias=False),
        *[nn.MaxPool2d(node.pool)] * (node.pool > 1),  # first, so the rest has fewer values
        nn.BatchNorm2d(node.filters),
    )


class _Normalised(nn.Module):
    def __init__(self, net: gn.Network) -> None:
        super().__init__()
        self.nodes, self.parts = net.nodes, nn.ModuleList(map(_module, net.nodes))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        values = {IMAGES: x}
        for node, part in zip(self.nodes, self.parts, strict=True):
            x = part(values[node.source])
            x = x if node.addend is None else x.add_(values[node.addend])
            values[node.index] = x = x.relu_() if node.relu else x
        return x


def _augmented(padded: torch.Tensor, rows: torch.Tensor, shift: int) -> torch.Tensor:
    """Each image has its own shift and flip. The result is channels-last."""
    height, width = (side - 2 * shift for side in padded.shape[1:3])
    views = padded.unfold(1, height, 1).unfold(2, width, 1).movedim(3, 5)
    images = views[rows, *torch.randint(2 * shift + 1, (2, len(rows)), device=rows.device)]
    images[::2] = images[::2].flip(2)  # their order is random
    return images.contiguous().movedim(3, 1)


def train_and_score(
    net: gn.Network,
    train: Dataset,
    test: Dataset,
    recipe: Recipe,
    epochs: int,
    seed: int,
    device: str,
) -> tuple[float, float]:
    """The seconds of the training loop alone, and the test accuracy in percent."""
    torch.manual_seed(seed)
    module = _Normalised(net).to(device, memory_format=torch.channels_last)
    images, held = (
        torch.tensor(each.X, dtype=torch.float32, device=device).movedim(3, 1)
        for each in (train, test)
    )
    spread, mean = torch.std_mean(images)
    padded = nn.functional.pad((images - mean) / spread, (recipe.shift,) * 4, mode="reflect")
    padded, labels = padded.movedim(1, 3).contiguous(), torch.tensor(train.y, device=device).long()
    kind, own = (
        (torch.optim.SGD, {"momentum": 0.9, "nesterov": True})
        if recipe.is_sgd
        else (torch.optim.AdamW, {})
    )
    optimiser = kind(module.parameters(), weight_decay=recipe.decay, fused=True, **own)
    steps = epochs * -(-len(labels) // _BATCH)
    cycle = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, recipe.rate, steps, pct_start=0.2, anneal_strategy="linear"
    )
    start = time.perf_counter()
    for _ in range(epochs):
        for rows in torch.randperm(len(labels), device=device).split(_BATCH):
            outputs = recipe.output_scale * module(_augmented(padded, rows, recipe.shift))
            loss = nn.functional.cross_entropy(
                outputs, labels[rows], label_smoothing=recipe.smoothing
            )
            loss.backward()
            optimiser.step(), optimiser.zero_grad(), cycle.step()
    loss.item()
    seconds = time.perf_counter() - start
    with torch.inference_mode():
        outputs = torch.cat([*map(module.eval(), ((held - mean) / spread).split(1000))])
    return seconds, 100 * float((outputs.argmax(1).cpu().numpy() == test.y).mean())
