"""How far the probabilities, the audit and the posterior can be trusted."""

from __future__ import annotations

import argparse
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.metrics import roc_auc_score

import gpunewton as gn

from ..data import cropped_photos, drawn, on_all_images
from ..tables import heading, row

_FLIPPED_SHARE = 0.05


def judged_probabilities(model: Any, T: np.ndarray, t: np.ndarray) -> dict[str, float]:
    outputs = np.log(model.predict_proba(T))

    def log_loss(temperature: float) -> float:
        return -log_softmax(outputs / temperature, axis=1)[np.arange(len(t)), t].mean()

    return {
        "accuracy": (outputs.argmax(axis=1) == t).mean(),
        "log loss": log_loss(1),
        "log loss at the best temperature": min(map(log_loss, np.geomspace(0.25, 4, 200))),
        "log loss with no temperature": log_loss(1 / model.model_.record.temperature),
    }


def _flips_found(X: np.ndarray, y: np.ndarray, draw: int) -> float:
    rng = np.random.default_rng([draw, 1])
    flipped = rng.choice(len(y), round(_FLIPPED_SHARE * len(y)), replace=False)
    labels = y.copy()
    labels[flipped] = (y[flipped] + rng.integers(1, y.max() + 1, len(flipped))) % (y.max() + 1)
    model = gn.Classifier(pretrained="resnet18", seed=draw).fit(X, labels)
    first = np.argsort(-gn.audit(model, X, labels).suspicion)[: len(flipped)]
    return np.isin(first, flipped).sum()


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--others", type=Path, required=True, help="photos of other subjects")
    parser.add_argument("--images", type=int, default=600)
    parser.add_argument("--draws", type=int, default=3)
    args = parser.parse_args()

    train = cropped_photos(args.train)
    T, t = cropped_photos(args.test)
    others = gn.read_dataset(args.others, shape=(224, 224, 3), resize="crop").X[: len(T)]
    figures = defaultdict(list)
    for draw in range(args.draws):
        X, y = drawn(train, args.images, draw)
        model = gn.Classifier(pretrained="resnet18", seed=draw).fit(X, y)
        found = judged_probabilities(model, T, t)
        posterior = gn.Laplace(model).fit(X, y)
        doubts = [posterior.uncertainty(each) for each in (T, others)]
        is_other = np.repeat([0, 1], list(map(len, doubts)))
        found["AUROC of the uncertainty"] = roc_auc_score(is_other, np.concatenate(doubts))
        found["flipped labels among as many suspects"] = _flips_found(X, y, draw)
        with on_all_images():
            whole = gn.Classifier(pretrained="resnet18", seed=draw).fit(X, y)
        found["accuracy with no image set aside"] = whole.score(T, t)
        for name, own in found.items():
            figures[name].append(own)
    heading("what is measured", *(f"draw {draw}" for draw in range(args.draws)), "mean")
    for name, own in figures.items():
        row(name, *map(float, own), float(np.mean(own)))
