"""What is to be predicted, and which of those some targets show."""

from __future__ import annotations

from enum import StrEnum

import numpy as np

from ..support.arrays import as_array, as_real_array, spans, to_host

_MARKS_AT_ONCE = 2**16


class Task(StrEnum):
    """Each can take the targets of those before it."""

    CLASSIFY = "classify"  # one class an image
    MULTILABEL = "multilabel"  # a row of 0 and 1, its marks
    REGRESS = "regress"  # one real value, or a row of them


TASKS = tuple(task.value for task in Task)


def _dense(y: object) -> object:
    return y.toarray() if hasattr(y, "toarray") else y


def are_marks(rows: np.ndarray) -> bool:
    """A few rows at a time, as there may be thousands of labels."""
    parts = spans(len(rows), max(1, _MARKS_AT_ONCE // rows.shape[1]))
    return all(np.isin(rows[part], (0, 1)).all() for part in parts)


def task_of(y: object) -> Task:
    """Whole numbers, one-hot rows and whatever is no number are classes."""
    values = to_host(as_array("y", _dense(y)))
    if values.dtype.kind not in "buif":
        return Task.CLASSIFY
    if values.ndim == 2 and values.shape[1] > 1:
        if not are_marks(values):
            return Task.REGRESS
        return Task.CLASSIFY if (values.sum(axis=1) == 1).all() else Task.MULTILABEL
    has_fractions = values.dtype.kind == "f" and (values > np.floor(values)).any()
    return Task.REGRESS if has_fractions else Task.CLASSIFY


def check_rows(name: str, y: object, images: int | None = None) -> np.ndarray:
    """Finite numbers in their own type, one for each image or a row of them."""
    if y is None:
        raise ValueError(
            f"this estimator requires {name} to be passed, but the target {name} is None"
        )
    values = to_host(as_real_array(name, _dense(y)))
    if values.ndim not in (1, 2) or 0 in values.shape[1:]:
        raise ValueError(f"{name} must hold a number or a row an image, not {values.shape}")
    if images not in (None, len(values)):
        raise ValueError(f"there are {images} images, but {name} has shape {values.shape}")
    if values.dtype.kind == "f" and len(wrong := np.argwhere(~np.isfinite(values))):
        value = values[tuple(wrong[0])]
        shown = "NaN" if np.isnan(value) else value
        raise ValueError(f"{name} has {shown} for image {wrong[0][0]}")
    return values
