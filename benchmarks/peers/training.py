"""Training as a PyTorch user would do it: on a one-cycle schedule with a hand-picked peak, and on
colour images with batch normalisation, flips and shifts."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

import gpunewton as gn
from gpunewton.backends.fused_nodes import Affine
from gpunewton.backends.fusing import fuse
from gpunewton.io.readers.base import Dataset
from gpunewton.nn.nodes import IMAGES, Node

from .by_hand import HandPeer, channels_last

Forward = Callable[[torch.Tensor], torch.Tensor]
Build = Callable[[torch.Tensor], nn.Module]  # from some images, as the module will get them
_SHOWN_IMAGES = 1000


class Recipe(NamedTuple):
    is_sgd: bool
    rate: float  # at the peak
    decay: float
    output_scale: float = 1.0
    smoothing: float = 0.0
    shift: int = 2  # the most, in pixels
    batch_size: int = 128


ADAM = Recipe(False, 5e-3, 0.0, shift=0, batch_size=64)
ADAMW = Recipe(False, 5e-3, 0.05)
# Under one rate for all layers, the output layer is the first to overshoot.
SGD = Recipe(True, 0.2, 5e-4, 1 / 8, 0.1)


def _module(node: Node) -> nn.Module:
    if not isinstance(node, Affine):
        pool = nn.AvgPool2d if node.mean else nn.MaxPool2d
        return pool((node.size, node.window_width), node.stride, node.pad)
    if node.dense:
        return nn.Sequential(nn.Flatten(), nn.Linear(node.depth, node.filters))
    parts = [nn.Conv2d(node.channels, node.filters, node.size, node.stride, node.pad, bias=False)]
    if node.pool > 1:
        parts.append(nn.MaxPool2d(node.pool))  # before the norm, which then has fewer values
    return nn.Sequential(*parts, nn.BatchNorm2d(node.filters))


class _Normalised(nn.Module):
    def __init__(self, net: gn.Network) -> None:
        super().__init__()
        self.nodes = fuse(net).nodes
        self.parts = nn.ModuleList(map(_module, self.nodes))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        values = {IMAGES: x}
        for node, part in zip(self.nodes, self.parts, strict=True):
            x = part(values[node.source])
            x = x if node.addend is None else x.add_(values[node.addend])
            values[node.index] = x = x.relu_() if node.relu else x
        return x


def augmented(
    padded: torch.Tensor, rows: torch.Tensor, shift: int, mirrored: torch.Tensor | slice
) -> torch.Tensor:
    """Each image has its own shift, and some of the batch are `mirrored`. It is channels-last."""
    height, width = (side - 2 * shift for side in padded.shape[1:3])
    views = padded.unfold(1, height, 1).unfold(2, width, 1).movedim(3, 5)
    images = views[rows, *torch.randint(2 * shift + 1, (2, len(rows)), device=rows.device)]
    images[mirrored] = images[mirrored].flip(2)
    return images.contiguous().movedim(3, 1)


def padded_by(shift: int, images: torch.Tensor) -> torch.Tensor:
    """As `augmented` takes them."""
    return nn.functional.pad(images, (shift,) * 4, mode="reflect").movedim(1, 3).contiguous()


def _seconds_of_training(
    outputs_of_rows: Forward,
    parameters: list[torch.Tensor],
    y: np.ndarray,
    recipe: Recipe,
    epochs: int,
) -> float:
    """Of the loop alone."""
    labels = torch.tensor(y, device=parameters[0].device).long()
    settings = {"weight_decay": recipe.decay, "fused": True}
    if recipe.is_sgd:
        optimiser = torch.optim.SGD(parameters, momentum=0.9, nesterov=True, **settings)
    else:
        optimiser = torch.optim.AdamW(parameters, **settings)
    steps = epochs * math.ceil(len(labels) / recipe.batch_size)
    cycle = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, recipe.rate, steps, pct_start=0.2, anneal_strategy="linear"
    )
    start = time.perf_counter()
    for _ in range(epochs):
        for rows in torch.randperm(len(labels), device=labels.device).split(recipe.batch_size):
            outputs = recipe.output_scale * outputs_of_rows(rows)
            loss = nn.functional.cross_entropy(
                outputs, labels[rows], label_smoothing=recipe.smoothing
            )
            loss.backward()
            optimiser.step()
            optimiser.zero_grad()
            cycle.step()
    loss.item()  # waits for a GPU
    return time.perf_counter() - start


@torch.inference_mode()
def percent_right(forward: Forward, images: torch.Tensor, y: np.ndarray) -> float:
    outputs = torch.cat([forward(batch) for batch in images.split(1000)])
    return 100 * float((outputs.argmax(1).cpu().numpy() == y).mean())


class Training(NamedTuple):
    """Each way to train gives its seconds, and the test accuracy in percent."""

    net: gn.Network
    train: Dataset
    test: Dataset
    device: str

    def plain(self, recipe: Recipe, epochs: int, seed: int) -> tuple[float, float]:
        """Of the network as it is, from our initial weights, with the paper's preprocessing."""
        torch.manual_seed(seed)
        mean = self.train.X.mean(axis=0, dtype=np.float32)
        images, held = (
            channels_last((each.X - mean) / 255, self.device) for each in (self.train, self.test)
        )
        peer = HandPeer(self.net, self.net.init(seed), self.device)
        seconds = _seconds_of_training(
            lambda rows: peer.forward(images[rows]), peer.parameters, self.train.y, recipe, epochs
        )
        return seconds, percent_right(peer.forward, held, self.test.y)

    def normalised(
        self, recipe: Recipe, epochs: int, seed: int, build: Build | None = None
    ) -> tuple[float, float]:
        """With augmentation. Unless `build` makes the module, batch normalisation is put after each
        convolution."""
        torch.manual_seed(seed)
        images, held = (channels_last(each.X, self.device) for each in (self.train, self.test))
        spread, mean = torch.std_mean(images)
        module = build((images[:_SHOWN_IMAGES] - mean) / spread) if build else _Normalised(self.net)
        module.to(self.device, memory_format=torch.channels_last)
        padded = padded_by(recipe.shift, (images - mean) / spread)

        def outputs(rows: torch.Tensor) -> torch.Tensor:
            return module(augmented(padded, rows, recipe.shift, slice(None, None, 2)))

        seconds = _seconds_of_training(
            outputs, list(module.parameters()), self.train.y, recipe, epochs
        )
        return seconds, percent_right(module.eval(), (held - mean) / spread, self.test.y)
