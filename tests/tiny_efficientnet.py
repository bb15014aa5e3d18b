"""An EfficientNet that is small enough for any test, in place of the one that "auto" takes."""

import json
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

from gpunewton.estimators import pretrained
from gpunewton.interop import hub

SHAPE = 32, 32, 3
_WIDTHS = 4, 6, 8, 10  # of the stem and the stages, each of which halves the image


def _tensors():
    rng = np.random.default_rng(0)
    tensors = {}

    def conv(name, norm, filters, inputs, size):
        spread = (2 / (inputs * size**2)) ** 0.5
        tensors[f"{name}.weight"] = rng.normal(0, spread, (filters, inputs, size, size))
        for part, value in {"weight": 1, "bias": 0, "running_mean": 0, "running_var": 1}.items():
            tensors[f"{norm}.{part}"] = np.full(filters, value)

    conv("conv_stem", "bn1", _WIDTHS[0], 3, 3)
    for stage, width in enumerate(_WIDTHS[1:], 1):
        for block, inputs in enumerate([_WIDTHS[stage - 1], width]):
            name = f"blocks.{stage}.{block}"
            conv(f"{name}.conv", f"{name}.bn1", width, inputs, 3)
    conv("conv_head", "bn2", 12, _WIDTHS[-1], 1)
    tensors |= {"classifier.weight": rng.normal(size=(5, 12)), "classifier.bias": np.zeros(5)}
    return {name: each.astype(np.float32) for name, each in tensors.items()}


def stand_in_for_auto(monkeypatch, folder):
    """Every name on the hub then leads to it."""
    folder = Path(folder)
    folder.mkdir()
    save_file(_tensors(), folder / "model.safetensors")
    inputs = {"input_size": [3, 40, 40], "mean": [0.5] * 3, "std": [0.5] * 3}
    config = {"architecture": "tf_efficientnetv2_s", "pretrained_cfg": inputs}
    (folder / "config.json").write_text(json.dumps(config))
    monkeypatch.setattr(hub, "download", lambda _, file: folder / file)
    monkeypatch.setattr(pretrained, "_AUTOS_SHAPE", SHAPE)
