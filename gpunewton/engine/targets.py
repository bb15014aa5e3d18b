"""What a user gives an `Objective` as targets and as a loss."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.labels import check_numbers
from ..nn.losses import CHOICES, LOSSES, Loss, Targets
from ..support import checks
from ..support.arrays import as_array, to_host

_TASKS = ("classify", "multilabel", "regress")


def task_shown_by(y: Any, outputs: int) -> str:
    """Whole numbers are classes, and so are one-hot rows."""
    values = to_host(as_array("y", y))
    if values.dtype.kind not in "buif":
        return "classify"
    if values.ndim == 2 and values.shape[1] > 1:
        if not np.isin(values, (0, 1)).all():
            return "regress"
        return "classify" if (values.sum(axis=1) == 1).all() else "multilabel"
    is_whole = (values == np.floor(values)).all() if values.dtype.kind == "f" else True
    return "classify" if is_whole or outputs > 1 else "regress"


def agreed_task(task: object, shown: list[str]) -> str:
    """`shown` has each rank's own view, of which the widest holds for all."""
    return max(shown, key=_TASKS.index) if task is None else checks.one_of("task", task, _TASKS)


def _rows(y: Any, outputs: int) -> np.ndarray:
    values = to_host(as_array("y", y))
    rows = values[:, None] if values.ndim == 1 else values
    if rows.ndim != 2 or rows.shape[1] != outputs or rows.dtype.kind not in "buif":
        raise ValueError(
            f"y must hold a number for each of the network's {outputs} outputs, "
            f"but has shape {values.shape} and dtype {values.dtype}"
        )
    if len(wrong := np.argwhere(~np.isfinite(rows))):
        raise ValueError(f"y has {rows[tuple(wrong[0])]} for image {wrong[0][0]}")
    return rows


def targets_of(y: Any, outputs: int, task: str) -> Targets:
    shape = as_array("y", y).shape
    if task == "classify" and not (len(shape) == 2 and shape[1] > 1):
        return Targets(check_numbers("y", y, outputs, "class numbers").astype(np.int32))
    rows = _rows(y, outputs)
    if task == "regress":
        return Targets(rows)
    if not np.isin(rows, (0, 1)).all():
        raise ValueError("y must hold only 0 and 1; for real targets give task='regress'")
    if task == "multilabel":
        return Targets(rows)
    if (rows.sum(axis=1) != 1).any():
        raise ValueError("each row of y must mark one class; or give task='multilabel'")
    return Targets(rows.argmax(axis=1).astype(np.int32))


def loss_of(loss: object, task: str, outputs: int) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise ValueError(f"loss must be an object, not its class: pass {loss.__name__}()")
    name = checks.one_of("loss", loss, ("auto", *CHOICES))
    if name == "auto":
        is_one_class = (task, outputs) == ("classify", 1)  # whose cross-entropy is always 0
        name = "squared" if task == "regress" or is_one_class else "cross_entropy"
    if (name, task) == ("cross_entropy", "regress"):
        raise ValueError("cross_entropy needs classes or marks of 0 and 1, but y has real targets")
    return LOSSES["logistic" if (name, task) == ("cross_entropy", "multilabel") else name]
