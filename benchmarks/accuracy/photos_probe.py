"""What a practitioner would do with a few hundred photos: logistic regression on DINOv2's features.

It needs `pip install transformers`.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

_REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
_BATCH = 8


class Probe:
    """It keeps each photo's features, so that a later draw costs little."""

    def __init__(self) -> None:
        from ..peers.vision import ready_for_torchvision

        ready_for_torchvision()
        from transformers import Dinov2Model

        # It would take this repository's kernels/ for the package of that name.
        self._network = Dinov2Model.from_pretrained(
            "facebook/dinov2-small", revision=_REVISION, use_kernels=False
        )
        self._network.eval().requires_grad_(False)
        self._known: dict[Path, np.ndarray] = {}

    def _features(self, files: Sequence[Path]) -> np.ndarray:
        import torch
        from PIL import Image

        new = [file for file in files if file not in self._known]
        for start in range(0, len(new), _BATCH):
            batch = new[start : start + _BATCH]
            pictures = (Image.open(file).convert("RGB") for file in batch)
            X = np.stack([each.resize((224, 224), Image.BICUBIC) for each in pictures])
            X = (X / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
            outputs = self._network(torch.tensor(X, dtype=torch.float32).movedim(3, 1))
            self._known.update(zip(batch, outputs.pooler_output.numpy().copy(), strict=True))
        return np.stack([self._known[file] for file in files])

    def fit(self, files: Sequence[Path], seed: int) -> None:
        from sklearn.linear_model import LogisticRegression
        from sklearn.model_selection import GridSearchCV, StratifiedKFold

        self._search = GridSearchCV(
            LogisticRegression(max_iter=300),
            {"C": np.logspace(-4, 1, 11)},
            scoring="neg_log_loss",
            cv=StratifiedKFold(4, shuffle=True, random_state=seed),
        )
        self._search.fit(self._features(files), [file.parent.name for file in files])

    def score(self, files: Sequence[Path]) -> tuple[float, float]:
        """The accuracy and the log loss."""
        from sklearn.metrics import log_loss

        X = self._features(files)
        y = [file.parent.name for file in files]
        loss = log_loss(y, self._search.predict_proba(X), labels=self._search.classes_)
        return float(np.mean(self._search.predict(X) == y)), float(loss)
