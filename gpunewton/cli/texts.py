"""A model's labels and values, as the commands show them."""

from __future__ import annotations

import numpy as np

from ..data.labels import label_texts
from ..data.tasks import Task
from ..io.model import Model


def _of_target(values: np.ndarray, unit: float, digits: int) -> list[str]:
    beyond = np.ceil(np.log10(np.maximum(np.abs(values) / unit, 1)))
    kept = np.minimum(digits + np.nan_to_num(beyond, posinf=0), 17).astype(int)
    return [f"{value:.{count}g}" for value, count in zip(values.tolist(), kept, strict=True)]


def of_targets(model: Model, values: np.ndarray, digits: int) -> list[list[str]]:
    """For each real target, with so many digits of its spread, however far from zero it lies."""
    assert model.target_units is not None
    columns = zip(values.reshape(-1, len(model.classes)).T, model.target_units[1], strict=True)
    return [_of_target(column, unit, digits) for column, unit in columns]


def of_images(model: Model, labels: np.ndarray, between: str = "|", digits: int = 4) -> list[str]:
    """One text for each image, from labels as `predict` gives them."""
    if model.task == Task.CLASSIFY:
        return label_texts(labels)
    if model.task == Task.MULTILABEL:
        names = label_texts(model.classes)
        return [between.join(np.compress(row, names)) for row in labels]
    return list(map(between.join, zip(*of_targets(model, labels, digits), strict=True)))
