"""A chain of convolutions as a PyTorch user would train it on colour images: with batch
normalisation, flips and shifts, and AdamW on a one-cycle schedule with a hand-picked peak."""

from __future__ import annotations

import time

import torch
from torch import nn

import gpunewton as gn
from gpunewton.io.readers.base import Dataset

_BATCH, _PEAK_RATE, _DECAY, _MOST_SHIFT = 128, 5e-3, 0.05, 2


def _module(net: gn.Network) -> nn.Module:
    *convolutions, last = net.affines
    module = nn.Sequential()
    for node in convolutions:
        module.append(
            nn.Conv2d(node.channels, node.filters, node.size, node.stride, node.pad, bias=False)
        )
        if node.pool > 1:  # first, so that the rest has a quarter of the values
            module.append(nn.MaxPool2d(node.pool))
        module.extend([nn.BatchNorm2d(node.filters), nn.ReLU(True)])
    return module.extend([nn.Flatten(), nn.Linear(last.depth, last.filters)])


def train_and_score(
    net: gn.Network, train: Dataset, test: Dataset, epochs: int, seed: int, device: str
) -> tuple[float, float]:
    """The seconds of the training loop alone, and the test accuracy in percent."""
    torch.manual_seed(seed)
    module = _module(net).to(device, memory_format=torch.channels_last)
    images, held = (
        torch.tensor(each.X, dtype=torch.float32, device=device).movedim(3, 1)
        for each in (train, test)
    )
    spread, mean = torch.std_mean(images)
    padded = nn.functional.pad((images - mean) / spread, (_MOST_SHIFT,) * 4, mode="reflect")
    labels, (height, width, _) = torch.tensor(train.y, device=device).long(), net.input_shape
    optimiser = torch.optim.AdamW(module.parameters(), weight_decay=_DECAY, fused=True)
    steps = epochs * -(-len(labels) // _BATCH)
    cycle = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _PEAK_RATE, steps, pct_start=0.2, anneal_strategy="linear"
    )
    start = time.perf_counter()
    for _ in range(epochs):
        for rows in torch.randperm(len(labels), device=device).split(_BATCH):
            down, across = torch.randint(2 * _MOST_SHIFT + 1, [2]).tolist()
            view = padded[rows].narrow(2, down, height).narrow(3, across, width)
            view = view.flip(3) if torch.randint(2, []) else view
            outputs = module(view.contiguous(memory_format=torch.channels_last))
            (loss := nn.functional.cross_entropy(outputs, labels[rows])).backward()
            optimiser.step(), optimiser.zero_grad(), cycle.step()
    loss.item()
    seconds = time.perf_counter() - start
    with torch.inference_mode():
        outputs = torch.cat([*map(module.eval(), ((held - mean) / spread).split(1000))])
    return seconds, 100 * float((outputs.argmax(1).cpu().numpy() == test.y).mean())
