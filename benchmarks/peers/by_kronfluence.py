"""kronfluence's EKFAC, from a module and two sets of tensors to the scores.

    pip install kronfluence

It covers convolutions and linear layers, and leaves norms as they are.
"""

from __future__ import annotations

import copy
import logging
import tempfile
from collections.abc import Sequence

import numpy as np
import torch
from kronfluence import Analyzer, FactorArguments, ScoreArguments, Task, prepare_model
from torch import nn
from torch.utils.data import TensorDataset

Pairs = Sequence[torch.Tensor]  # images, channels first, and their targets


class _Task(Task):
    """Class numbers have cross-entropy, and rows of targets the squared loss."""

    def __init__(self, units: float | torch.Tensor) -> None:
        self._units = units

    def _loss(self, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        if targets.ndim == 1:
            return nn.functional.cross_entropy(outputs, targets, reduction="sum")
        return (outputs - targets).square().sum()

    def compute_train_loss(self, batch: Pairs, model: nn.Module, sample: bool = False):
        images, targets = batch
        outputs = model(images)
        if sample and targets.ndim == 1:
            targets = torch.multinomial(outputs.detach().softmax(1), 1)[:, 0]
        elif sample:  # the noise whose likelihood this loss is
            targets = outputs.detach() + 0.5**0.5 * torch.randn_like(outputs)
        return self._loss(outputs, targets)

    def compute_measurement(self, batch: Pairs, model: nn.Module):
        images, targets = batch
        scaled = targets if targets.ndim == 1 else targets * self._units
        return self._loss(model(images) * self._units, scaled)


def scores(
    module: nn.Module,
    train: Pairs,
    asked: Pairs,
    batch: int = 64,
    units: float | torch.Tensor = 1.0,
    most_images: tuple[int, int] | None = None,
) -> np.ndarray:
    """With the damping that it recommends, and all asked images at once. Their outputs are
    multiplied by the `units`. `most_images` bounds those that its factors and its eigenvalues are
    measured on."""
    torch.manual_seed(0)
    task = _Task(units)
    factors = FactorArguments()
    if most_images:
        factors.covariance_max_examples, factors.lambda_max_examples = most_images
    train_set, asked_set = TensorDataset(*train), TensorDataset(*asked)
    with tempfile.TemporaryDirectory() as folder:
        prepared = prepare_model(copy.deepcopy(module), task)
        analyzer = Analyzer(
            "run", prepared, task, True, logging.ERROR, disable_tqdm=True, output_dir=folder
        )
        analyzer.fit_all_factors("factors", train_set, batch, factor_args=factors)
        sizes = len(asked_set), batch
        arguments = ScoreArguments(damping_factor=None)
        analyzer.compute_pairwise_scores(
            "scores", "factors", asked_set, train_set, *sizes, score_args=arguments
        )
        return analyzer.load_pairwise_scores("scores")["all_modules"].numpy() / len(train_set)
