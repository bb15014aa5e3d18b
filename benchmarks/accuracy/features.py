"""A head on DINOv2's features: its probabilities, and its influences.

It needs `pip install transformers`.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import gpunewton as gn

from ..data import cropped_photos, drawn
from .trust import judged_probabilities

_LEFT_OUT = 40  # images, each by training again
_BATCH = 32


def _dinov2() -> Callable[[np.ndarray], np.ndarray]:
    from ..peers.vision import ready_for_torchvision

    ready_for_torchvision()
    from transformers import AutoImageProcessor, AutoModel

    processor = AutoImageProcessor.from_pretrained("facebook/dinov2-small")
    network = AutoModel.from_pretrained("facebook/dinov2-small").requires_grad_(False)

    def features(X: np.ndarray) -> np.ndarray:
        batches = (list(X[start : start + _BATCH]) for start in range(0, len(X), _BATCH))
        inputs = (processor(batch, return_tensors="pt") for batch in batches)
        return np.concatenate([network(**each).pooler_output for each in inputs])

    return features


def _influence_correlation(F: np.ndarray, y: np.ndarray, T: np.ndarray, t: np.ndarray) -> float:
    """For a head on the features F, between the predicted rises of T's losses and the real ones."""
    C = gn.Classifier().fit(F, y).C_
    scale = F.std()
    F, T = (F - F.mean(axis=0)) / scale, (T - F.mean(axis=0)) / scale
    solver = gn.Newton(50, 1.0, damping=0.0, gradient_tolerance=1e-8)

    def fitted(rows: np.ndarray) -> Any:
        head = gn.Classifier(solver=solver, C=C, preprocess="none", dtype="float64")
        return head.fit(F[rows], y[rows])

    def losses(head: Any) -> np.ndarray:
        return -np.log(head.predict_proba(T)[np.arange(len(t)), t])

    everything = np.arange(len(y))
    whole = fitted(everything)
    predicted = gn.influence(whole, F, y, T, t)[:, :_LEFT_OUT]
    real = [losses(fitted(np.delete(everything, k))) - losses(whole) for k in range(_LEFT_OUT)]
    return np.corrcoef(predicted.T.ravel(), np.ravel(real))[0, 1]


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--images", type=int, default=600)
    args = parser.parse_args()

    features = _dinov2()
    X, y = drawn(cropped_photos(args.train), args.images, 0)
    T, t = cropped_photos(args.test)
    F, T = features(X), features(T)
    for name, value in judged_probabilities(gn.Classifier().fit(F, y), T, t).items():
        print(f"{name}: {value:.3f}")
    print(f"influence against leaving out: {_influence_correlation(F, y, T, t):.3f}")
