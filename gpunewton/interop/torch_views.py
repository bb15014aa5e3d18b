"""The two ends of an exported estimator that averages over views. Between them the views lie one
after the other along the batch."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from ..data.views import View
from ..nn.nodes import Shape


class StackViews(nn.Module):
    rows: Tensor
    columns: Tensor

    def __init__(self, views: list[View], shape: Shape) -> None:
        super().__init__()
        rows, columns = zip(*(view.places(shape) for view in views), strict=True)
        self.register_buffer("rows", torch.tensor(np.array(rows)), persistent=False)
        self.register_buffer("columns", torch.tensor(np.array(columns)), persistent=False)

    def forward(self, images: Tensor) -> Tensor:
        """Channels first."""
        by_view = images[:, :, self.rows[:, :, None], self.columns[:, None, :]]
        return by_view.permute(2, 0, 1, 3, 4).flatten(0, 1)


class AverageViews(nn.Module):
    shares: Tensor

    def __init__(self, views: list[View], dtype: torch.dtype) -> None:
        super().__init__()
        shares = torch.tensor([view.weight for view in views], dtype=dtype)
        self.register_buffer("shares", shares[:, None, None], persistent=False)

    def forward(self, outputs: Tensor) -> Tensor:
        by_view = outputs.reshape(self.shares.shape[0], -1, outputs.shape[1])
        return (self.shares * by_view).sum(0)
