"""Wrote this folder, with the last release of format version 3 on the path. Do not run it again.

That release folded a pretrained network's norms into its convolutions.
"""

import json
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np

import gpunewton as gn
from tests.tiny_resnet import publish

HERE = Path(__file__).resolve().parent


def stop_after_one(result):
    raise KeyboardInterrupt


rng = np.random.default_rng(0)
y = np.arange(24) % 3
X = rng.integers(0, 150, (24, 16, 16, 3), np.uint8)
X[np.arange(24), :, :, y] += 100
np.savez_compressed(HERE / "data.npz", X=X, y=y)
expected = {}
with tempfile.TemporaryDirectory() as folder, chdir(folder):
    publish()
    for name, solver in ("head", gn.Newton(3)), ("all", gn.KFAC(3, batch_size=8)):
        model = gn.Classifier(
            solver=solver, pretrained="./tiny", trainable=name, backend="numpy", dtype="float64"
        )
        with suppress(KeyboardInterrupt):
            model.fit(X, y, checkpoint=HERE / f"{name}.checkpoint", callback=stop_after_one)
        expected[name] = model.fit(X, y).decision_function(X[:3]).tolist()
(HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
