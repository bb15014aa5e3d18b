"""One of our networks with batch normalisation, trained in PyTorch as the speed records are: Muon
on the filters, AdamW on the rest, and flips in turns (Jordan 2024)."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

import gpunewton as gn
from gpunewton.io.readers.base import Dataset

from .by_hand import channels_last
from .training import augmented, padded_by, percent_right

_RATE = 0.1
_MOMENTUM = 0.6
_ADAMW = {"lr": 0.01, "betas": (0.9, 0.99), "weight_decay": 0.05, "fused": True}
_ADAMW_RISE = 0.1  # of the run
_SMOOTHING = 0.1
_WHITENED_IMAGES = 1000


def _as_matrix(filters: torch.Tensor) -> torch.Tensor:
    """A view, since PyTorch's Muon takes only matrices."""
    return filters.detach().movedim(1, 3).view(len(filters), -1)


def _module(net: gn.Network, images: torch.Tensor, y: np.ndarray, seed: int) -> nn.Module:
    """With our starting weights, but PyTorch's own for the output layer."""
    X = images[:_WHITENED_IMAGES].movedim(1, 3).numpy()
    start = gn.KFAC(0).minimize(gn.Objective(net, X, y[: len(X)], backend="numpy"), net.init(seed))
    module = gn.to_torch(net, start.theta).to(memory_format=torch.channels_last)
    for layer in module.modules():
        if isinstance(layer, nn.Linear):
            layer.reset_parameters()
        elif isinstance(layer, nn.BatchNorm2d):
            layer.momentum = 0.3
        elif isinstance(layer, nn.Conv2d) and layer.weight.requires_grad:
            layer.bias = None  # the norm behind it would take it off
    return module.train()


class Muon(NamedTuple):
    net: gn.Network
    epochs: int
    batch_size: int
    augment: tuple[str, ...]
    bfloat16: bool

    def _train(self, module: nn.Module, images: torch.Tensor, labels: torch.Tensor) -> None:
        shift = math.ceil(images.shape[2] / 16) if "shift" in self.augment else 0
        padded = padded_by(shift, images)
        trained = [each for each in module.parameters() if each.requires_grad]
        filters = [each for each in trained if each.ndim == 4]
        matrices = list(map(_as_matrix, filters))
        muon = torch.optim.Muon(matrices, _RATE, weight_decay=0, momentum=_MOMENTUM)
        adamw = torch.optim.AdamW([each for each in trained if each.ndim < 4], **_ADAMW)
        turns = torch.randint(2, (len(labels),))
        steps = self.epochs * math.ceil(len(labels) / self.batch_size)
        done = 0
        for epoch in range(self.epochs):
            mirrored = (turns == epoch % 2) & ("flip" in self.augment)
            for rows in torch.randperm(len(labels)).split(self.batch_size):
                with torch.autocast("cpu", enabled=self.bfloat16):
                    outputs = module(augmented(padded, rows, shift, mirrored[rows])).float()
                loss = nn.functional.cross_entropy(
                    outputs, labels[rows], label_smoothing=_SMOOTHING
                )
                loss.backward()
                for matrix, own in zip(matrices, filters, strict=True):
                    matrix.grad = own.grad.movedim(1, 3).reshape(matrix.shape)
                    matrix *= len(matrix) ** 0.5 / matrix.norm()  # in place of a weight decay
                left = 1 - done / steps
                rising = (done + 1) / (_ADAMW_RISE * steps + 1)
                muon.param_groups[0]["lr"] = _RATE * left
                adamw.param_groups[0]["lr"] = _ADAMW["lr"] * min(rising, left / (1 - _ADAMW_RISE))
                muon.step()
                adamw.step()
                module.zero_grad()
                done += 1

    def run(self, train: Dataset, test: Dataset, seed: int) -> tuple[float, float]:
        """The accuracy in percent, and the processor's seconds for the training loop alone."""
        torch.manual_seed(seed)
        images, held = (channels_last(each.X, "cpu") for each in (train, test))
        spread, mean = torch.std_mean(images)
        images = (images - mean) / spread
        module = _module(self.net, images, train.y, seed)
        start = time.process_time()
        self._train(module, images, torch.tensor(train.y).long())
        seconds = time.process_time() - start
        return percent_right(module.eval(), (held - mean) / spread, test.y), seconds
