"""Targets and losses, from how a user gives them to how the engine takes them."""

from __future__ import annotations

import numpy as np

from ..data.labels import check_numbers
from ..data.tasks import TASKS, Task, are_marks, check_rows
from ..nn.losses import CHOICES, LOSSES, Loss, Targets
from ..support import checks


def agreed_task(task: object, shown: list[Task]) -> Task:
    """The one that is named, or else the widest that a rank's targets show."""
    return max(shown, key=TASKS.index) if task is None else Task(checks.one_of("task", task, TASKS))


def rows_for(name: str, values: np.ndarray, outputs: int, task: Task) -> np.ndarray:
    """Checked `values`, as (images, outputs)."""
    rows = values if values.ndim == 2 else values[:, None]
    if rows.shape[1] != outputs:
        raise ValueError(
            f"{name} must hold a number for each of the network's {outputs} outputs, "
            f"but has shape {values.shape}"
        )
    if task != Task.REGRESS and not are_marks(rows):
        raise ValueError(f"{name} must hold only 0 and 1, as the task is {task} and not regress")
    return rows


def of_class_numbers(numbers: np.ndarray, outputs: int) -> np.ndarray:
    """A single output tells two classes apart: it has the second as its mark."""
    return (numbers[:, None] == 1).astype(np.uint8) if outputs == 1 else numbers


def targets_of(y: object, outputs: int, task: Task) -> Targets:
    values = check_rows("y", y)
    if values.shape[1:] in ((), (1,)) and (task == Task.CLASSIFY or outputs > 1):
        numbers = values.astype(np.uint8) if values.dtype == bool else values
        numbers = check_numbers("y", numbers, max(2, outputs), "class numbers")
        if task == Task.CLASSIFY:
            return Targets(of_class_numbers(numbers.astype(np.int32), outputs))
    rows = rows_for("y", values, outputs, task)
    if task != Task.CLASSIFY:
        return Targets(rows)
    if (rows.sum(axis=1) != 1).any():
        raise ValueError("each row of y must mark one class; or give task='multilabel'")
    return Targets(rows.argmax(axis=1).astype(np.int32))


def loss_name(loss: object, task: Task, outputs: int) -> str:
    """Cross-entropy is logistic where each output stands by itself."""
    if checks.one_of("loss", loss, CHOICES) == "squared":
        return "squared"
    if task == Task.REGRESS:
        raise ValueError("cross_entropy needs classes or marks of 0 and 1, but y has real targets")
    return "logistic" if task == Task.MULTILABEL or outputs == 1 else "cross_entropy"


def loss_of(loss: object, task: Task, outputs: int) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise ValueError(f"loss must be an object, not its class: pass {loss.__name__}()")
    if checks.one_of("loss", loss, ("auto", *CHOICES)) == "auto":
        loss = "squared" if task == Task.REGRESS else "cross_entropy"
    return LOSSES[loss_name(loss, task, outputs)]
