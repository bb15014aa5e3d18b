"""What a model is to predict: how users' targets become the engine's, and how outputs are
scored."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data import labels
from ..engine.ranks import Ranks
from ..io.model import Model
from ..nn.losses import CHOICES, sigmoid, softmax
from ..support import checks
from ..support.arrays import as_array, as_real_array, spans, to_host

_MARKS_AT_ONCE = 2**16


def _given_matrix(name: str, y: Any, images: int) -> np.ndarray:
    """In its own type."""
    if y is None:
        raise ValueError(
            f"this estimator requires {name} to be passed, but the target {name} is None"
        )
    values = to_host(as_real_array(name, y.toarray() if hasattr(y, "toarray") else y))
    if values.ndim not in (1, 2) or len(values) != images or 0 in values.shape[1:]:
        raise ValueError(f"there are {images} images, but {name} has shape {values.shape}")
    if values.dtype.kind == "f" and len(wrong := np.argwhere(~np.isfinite(values))):
        what = "NaN" if np.isnan(values[tuple(wrong[0])]) else "infinity"
        raise ValueError(f"{name} has {what} for image {wrong[0][0]}")
    return values


def _matrix(name: str, y: Any, images: int) -> np.ndarray:
    return _given_matrix(name, y, images).astype(np.float64)


def _are_marks(rows: np.ndarray) -> bool:
    """A few rows at a time, as there may be thousands of labels."""
    parts = spans(len(rows), max(1, _MARKS_AT_ONCE // rows.shape[1]))
    return all(np.isin(rows[part], (0, 1)).all() for part in parts)


def check_weights(sample_weight: Any, images: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = to_host(as_real_array("sample_weight", sample_weight)).astype(np.float64)
    if weights.shape not in ((), (images,)):
        raise ValueError(f"there are {images} images, but sample_weight has shape {weights.shape}")
    if not ((weights >= 0) & (weights < np.inf)).all():
        raise ValueError("sample_weight must be finite, and not negative")
    return np.broadcast_to(weights, images)


@dataclass(frozen=True, eq=False)
class Task:
    kind: str  # as in io/model.py
    classes: np.ndarray
    units: np.ndarray | None = None
    temperature: float = 1.0

    @classmethod
    def of(cls, model: Model) -> Task:
        return cls(model.task, model.classes, model.target_units, model.temperature)

    @classmethod
    def to_classify(cls, y: Any, images: int, ranks: Ranks, weights: np.ndarray | None) -> Task:
        with ranks.together():
            given = (
                None
                if y is None
                else to_host(as_array("y", y.toarray() if hasattr(y, "toarray") else y))
            )
            is_matrix = (
                given is not None
                and given.ndim == 2
                and len(given) == images
                and given.shape[1] > 1
            )
            marks = (
                is_matrix and given is not None and given.dtype.kind in "buif" and _are_marks(given)
            )
        if given is not None and any(ranks.gather(marks and (given.sum(axis=1) != 1).any())):
            return cls("labels", np.arange(ranks.agree("the number of labels", given.shape[-1])))
        with ranks.together():
            given = labels.check_labels("y", y, images)
        return cls("class", labels.find_classes(ranks.gather(given)))

    @classmethod
    def to_regress(cls, y: Any, images: int, ranks: Ranks, weights: np.ndarray | None) -> Task:
        """Targets are trained on in units of their spread, so that the solvers' defaults fit."""
        with ranks.together():
            values = _matrix("y", y, images)
        shape = ranks.agree("the number of targets", values.shape[1:])
        rows, own = (
            values.reshape(images, *shape or (1,)),
            np.ones(images) if weights is None else weights,
        )
        if not (total := ranks.total(own.sum())):
            raise ValueError("X holds no images")
        mean = ranks.total(own @ rows) / total
        spread = np.sqrt(ranks.total(own @ (rows - mean) ** 2) / total)
        units = np.array([mean, np.where(spread > 1e-12 * np.abs(mean), spread, 1)])
        return cls("values" if shape else "value", np.arange(len(mean)), units)

    def loss(self, name: str) -> str:
        checks.one_of("loss", name, CHOICES)
        return "logistic" if (self.kind, name) == ("labels", "cross_entropy") else name

    def encode(self, name: str, y: Any, images: int) -> np.ndarray:
        """Class numbers, with -1 for a label that is no class; or a row an image, which
        for several labels is of bytes."""
        if self.kind == "class":
            return labels.class_numbers(name, labels.check_labels(name, y, images), self.classes)
        values = _given_matrix(name, y, images)
        rows = values if values.ndim == 2 else values[:, None]
        if rows.shape[1] != len(self.classes):
            raise ValueError(
                f"{name} has {rows.shape[1]} columns, but the model has {len(self.classes)} outputs"
            )
        if self.units is not None:
            return (rows.astype(np.float64) - self.units[0]) / self.units[1]
        if not _are_marks(rows):
            raise ValueError(
                f"{name} must hold only 0 and 1, as the model has several labels an image"
            )
        return rows.astype(np.uint8, copy=False)

    def class_weights(
        self, class_weight: Any, numbers: np.ndarray, weights: np.ndarray | None, ranks: Ranks
    ) -> np.ndarray | None:
        """One for each class. "balanced" gives all classes the same weight in all."""
        if class_weight is None:
            return None
        if self.kind != "class":
            raise ValueError("class_weight needs one class an image; pass sample_weight instead")
        if not isinstance(class_weight, dict):
            checks.one_of("class_weight, unless a dict,", class_weight, ["balanced"])
            totals = ranks.total(np.bincount(numbers, weights, len(self.classes)))
            return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
        known = self.classes.tolist()
        if (unknown := [key for key in class_weight if key not in known]) and set(known) - set(
            class_weight
        ):
            raise ValueError(
                f"class_weight has {unknown[0]!r}, which is none of the classes {known[:20]}"
            )
        return np.array(
            [
                checks.number(f"class_weight[{c!r}]", class_weight.get(c, 1), "[0, inf)")
                for c in known
            ]
        )

    def probabilities(self, outputs: np.ndarray) -> np.ndarray:
        """From outputs that cross-entropy has trained."""
        outputs = outputs / self.temperature
        return softmax(outputs) if self.kind == "class" else sigmoid(outputs)

    def decide(self, outputs: np.ndarray, loss: str) -> np.ndarray:
        """As `encode` gives targets."""
        if self.kind == "labels":
            return (outputs > (0.5 if loss == "squared" else 0)).astype(np.int64)
        return outputs.argmax(axis=1) if self.kind == "class" else outputs

    def score(
        self, decided: np.ndarray, encoded: np.ndarray, weights: np.ndarray | None, ranks: Ranks
    ) -> float:
        """The share of the images that are wholly right, or the mean R² of the outputs."""
        weights = np.ones(len(encoded)) if weights is None else weights
        if not (total := ranks.total(weights.sum())):
            raise ValueError("X holds no images, or none with a weight")
        if self.units is None:
            right = decided == encoded
            return float(
                ranks.total(weights @ (right if right.ndim == 1 else right.all(axis=1))) / total
            )
        mean = ranks.total(weights @ encoded) / total
        error, spread = (ranks.total(weights @ (encoded - other) ** 2) for other in (decided, mean))
        with warnings.catch_warnings(action="ignore"):  # constant targets go as in scikit-learn
            return float(np.where(spread > 0, 1 - error / spread, error == 0).mean())
