"""A pretrained network that is small enough for any test, in the current folder."""

import json
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

import gpunewton as gn


def publish(config=(), **inputs):
    """A ResNet of one convolution, in timm's layout."""
    tensors = {"conv1.weight": np.random.default_rng(1).normal(0, 0.2, (8, 3, 3, 3)).astype("f4")}
    for part, value in {"running_mean": 0, "running_var": 1, "weight": 1, "bias": 0}.items():
        tensors[f"bn1.{part}"] = np.full(8, value, "f4")
    Path("tiny").mkdir(exist_ok=True)
    save_file(tensors, "tiny/model.safetensors")
    inputs = {"input_size": [3, 16, 16], "mean": [0.45] * 3, "std": [0.22] * 3} | inputs
    config = {"architecture": "resnet18", "pretrained_cfg": inputs} | dict(config)
    Path("tiny/config.json").write_text(json.dumps(config))


def head(**settings):
    publish()
    return gn.Classifier(pretrained="./tiny", trainable="head", **{"C": 1} | settings)
