"""PyTorch data sets for tests."""

import random

import numpy as np
import torch
from torch.utils.data import Dataset, TensorDataset


def tensor_set(X, y):
    """Of images with their channels last, or with none."""
    images = X[:, None] if X.ndim == 3 else X.transpose(0, 3, 1, 2)
    return TensorDataset(torch.tensor(images), torch.tensor(y))


class Made(Dataset):
    """Its items are `make(index)`. It notes each index that it is asked for."""

    def __init__(self, count, make):
        self.count, self.make, self.asked = count, make, []

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        self.asked.append(index)
        return self.make(index)


NOISES = {
    "torch": lambda: lambda: torch.rand(()).item(),
    "numpy": lambda: np.random.random,
    "random": lambda: random.random,
    "own": lambda: np.random.default_rng().random,
}


def noisy_set(X, y, kind="torch"):
    """Each draw of an image has another brightness."""
    noise = NOISES[kind]()
    return Made(len(X), lambda k: (torch.tensor(X[k][None] / 255 + noise() / 4), int(y[k])))
