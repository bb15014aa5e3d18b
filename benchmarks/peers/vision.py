"""torchvision's networks, and timm's as "timm/NAME", with values like those of trained ones."""

from __future__ import annotations

import importlib.metadata
import sys

import torch
from torch import nn

SHAPE = (224, 224, 3)


def ready_for_torchvision() -> None:
    """PyPI's is built for CUDA, and beside a CPU build of PyTorch it fails to import for want of
    two operators, which nothing here calls."""
    is_for_cuda = sys.platform == "linux" and "+cpu" not in importlib.metadata.version(
        "torchvision"
    )
    if is_for_cuda and torch.version.cuda is None:
        schema = "(Tensor dets, Tensor scores, float iou_threshold) -> Tensor"
        for operator in ("nms", "qnms"):
            if not hasattr(torch.ops.torchvision, operator):
                torch.library.define(f"torchvision::{operator}", schema)


def random_module(name: str, side: int = SHAPE[0]) -> nn.Module:
    """With statistics from random images, and layer scales of a trained size: as they are made,
    the networks' values vanish with depth."""
    ready_for_torchvision()
    import torchvision

    torch.manual_seed(0)
    if name.startswith("timm/"):
        import timm

        module = timm.create_model(name.removeprefix("timm/"), num_classes=10)
    else:
        module = torchvision.models.get_model(name, num_classes=10)
    for part in module.modules():
        if isinstance(part, nn.BatchNorm2d):
            part.momentum = 1.0
        if hasattr(part, "layer_scale"):
            part.layer_scale.data.fill_(0.1)
        if hasattr(part, "grn"):
            part.grn.weight.data.fill_(0.1)
    with torch.no_grad():
        module(torch.randn(8, 3, side, side))
    return module.eval()
