"""Writes the files of the current format version: python -m tests.stored.write

It refuses a folder that exists, as the files of a released version never change.
"""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np

import gpunewton as gn
from gpunewton.io.model_file import VERSION
from tests.comparison import MODERN
from tests.helpers import LAYERS, SMALL_RESIDUAL, bars, interrupt_after

SOLVERS = {
    "newton": gn.Newton(4, 0.5, 10),
    "kfac": gn.KFAC(4, batch_size=16, damping=0.01, trust=3e-4, refresh=3),
    "sgd": gn.SGD(batch_size=16, epochs=4),
    "adam": gn.Adam(batch_size=16, epochs=4),
}
SETTINGS = {"dtype": "float64", "backend": "numpy"}

# The second convolution's patches are long enough for their factor to be split.
NORMALISED = [
    *[gn.Whiten(), gn.Conv(60, 2, pool=2, relu=False), gn.BatchNorm(), gn.Activation("gelu")],
    *[gn.Conv(2, 3, relu=False, identity=True), gn.BatchNorm(), gn.Activation("mish")],
]


def imported(shape):
    """With a shared weight, a frozen one, a missing bias and a final softmax."""
    import torch
    from torch import nn

    torch.manual_seed(0)
    twice = nn.Conv2d(3, 3, 3, padding=1)
    first = nn.Conv2d(shape[2], 3, 3, bias=False).requires_grad_(False)
    layers = [first, nn.BatchNorm2d(3), nn.PReLU(3), twice, nn.Softplus(), twice]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, 3), nn.Softmax(1)]
    module = nn.Sequential(*layers, *head).double().eval()
    return gn.Classifier.from_torch(module, shape, **SETTINGS)


def main():
    folder = Path(__file__).with_name(f"v{VERSION}")
    folder.mkdir()
    X, numbers = bars()
    y = np.array(["flat", "upright", "diagonal"])[numbers]
    np.savez_compressed(folder / "data.npz", X=X, y=y)
    models = {name: gn.Classifier(LAYERS, own, C=1, **SETTINGS) for name, own in SOLVERS.items()}
    centred = gn.KFAC(4, batch_size=16, factors="centred")
    models["centred"] = gn.Classifier(SMALL_RESIDUAL, centred, trainable=3, **SETTINGS)
    calibrated = gn.KFAC(4, batch_size=16, factors="calibrated")
    models["calibrated"] = gn.Classifier(SMALL_RESIDUAL, calibrated, **SETTINGS)
    models["batch-newton"] = gn.Classifier(LAYERS, gn.BatchNewton(4), **SETTINGS)
    choices = {"augment": ["flip", "shift"], "views": 2, "recall": {"flat": 0.9}}
    models["normalised"] = gn.Classifier(NORMALISED, gn.KFAC(4), **choices, **SETTINGS)
    expected = {}
    for name, model in models.items():
        stopped = {"checkpoint": folder / f"{name}.checkpoint", "callback": interrupt_after(2)}
        with suppress(KeyboardInterrupt):
            model.fit(X, y, validation=0.2, **stopped)
        expected[name] = [record.value for record in model.fit(X, y, validation=0.2).history_]
    models["newton"].save(folder / "model.safetensors")
    expected["outputs"] = models["newton"].decision_function(X[:3]).tolist()
    regressor = gn.Regressor(SMALL_RESIDUAL.layers[:-1], gn.Newton(3, 0.5, 10), **SETTINGS)
    regressor.fit(X, np.c_[numbers, X.mean(axis=(1, 2))]).save(folder / "regressor.safetensors")
    expected["regressor"] = regressor.predict(X[:3]).tolist()
    every_kind = gn.Classifier(MODERN.layers, gn.KFAC(2, batch_size=16), **SETTINGS).fit(X, y)
    every_kind.save(folder / "layers.safetensors")
    expected["layers"] = every_kind.decision_function(X[:3]).tolist()
    posterior = gn.Laplace(every_kind).fit(X, y)
    posterior.save(folder / "posterior.safetensors")
    expected["uncertainty"] = posterior.uncertainty(X[:3]).tolist()
    for name, model in (
        ("normalised", models["normalised"]),
        ("module", imported((*X.shape[1:], 1))),
    ):
        model.save(folder / f"{name}.safetensors")
        expected[f"{name} probabilities"] = model.predict_proba(X[:3]).tolist()
    expected["labels"] = models["normalised"].predict(X).tolist()
    expected["familiarity"] = models["normalised"].familiarity(X[:3] // 2).tolist()
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
