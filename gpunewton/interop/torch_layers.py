"""The modules that an exported network needs beyond PyTorch's own."""

from __future__ import annotations

import torch
from torch import nn

from ..data.preprocessing import Preprocessing
from ..nn.network import Shape


class Preprocess(nn.Module):
    """Raw images to channels-first network input."""

    mean: torch.Tensor

    def __init__(self, shape: Shape, preprocessing: Preprocessing, dtype: torch.dtype) -> None:
        super().__init__()
        self.shape, self.scale = shape, preprocessing.scale
        self.min_max = preprocessing.kind == "paper"
        mean = 0.0 if preprocessing.mean is None else preprocessing.mean
        self.register_buffer("mean", torch.tensor(mean, dtype=dtype))

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        height, width, channels = self.shape
        if images.dim() == 4 and images.shape[1:] != self.shape:
            images = images.permute(0, 2, 3, 1)
        if images.dim() > 2 and images.shape[1:3] != (height, width):
            raise ValueError(f"the network takes images of {height}x{width}x{channels}")
        rows = images.flatten(1).to(self.mean.dtype)
        if self.min_max:
            rows = rows - rows.amin(1, keepdim=True)
            spread = rows.amax(1, keepdim=True)
            rows = rows / (spread + (spread == 0))
        return (rows / self.scale - self.mean).reshape(-1, *self.shape).permute(0, 3, 1, 2)


class ChannelsLastFlatten(nn.Module):
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return images.permute(0, 2, 3, 1).flatten(1)
