"""Moves a classifier's decision, by a shift of each class's output that its probabilities lack.

The answer that costs least under class weights is the class of the largest weight times
probability, so their shifts are the weights' logarithms. Those for a recall are measured.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping

import numpy as np

from ..data.labels import label_text, label_texts
from ..data.tasks import Task
from ..support import checks
from ..support.text import listed
from .coding import Coding

_NEVER = -1e4  # the shift of a class of weight 0
_SETTLED = 1e-6
_ROUNDS = 20  # as the shift of one class takes images from the others


def shifts_for_weights(by_class: np.ndarray) -> tuple[float, ...]:
    return tuple(math.log(weight) if weight else _NEVER for weight in by_class)


def wanted_recalls(recall: object, coding: Coding) -> dict[int, float]:
    """By the number of the class or label."""
    if recall is None:
        return {}
    if not isinstance(recall, Mapping):
        raise ValueError(f"recall must be a dict like {{'defect': 0.95}}, not {recall!r}")
    names = label_texts(coding.classes)
    wanted = {}
    for label, share in recall.items():
        if (name := label_text(label)) not in names:
            raise ValueError(f"recall has {label!r}, which is none of the classes {listed(names)}")
        wanted[names.index(name)] = checks.number(f"recall[{label!r}]", share, "(0, 1)")
    if coding.task == Task.CLASSIFY and len(wanted) == len(names):
        raise ValueError("recall names every class, but one class gains only what another loses")
    return wanted


def belongs(encoded: np.ndarray, number: int) -> np.ndarray:
    """Whether each image has that class or label."""
    return np.asarray(encoded == number if encoded.ndim == 1 else encoded[:, number] > 0)


def _threshold(margins: np.ndarray, share: float) -> float:
    """That a new image of the class passes with at least that chance, if they are enough. Of n, the
    k-th lowest is passed with a chance of 1 - k / (n + 1)."""
    ordered = np.sort(margins)
    rank = max(1, math.floor((1 - share) * (len(ordered) + 1) + 1e-9))
    threshold = float(ordered[rank - 1])
    return threshold - 1e-4 * (1 + abs(threshold))  # so that it passes itself, after rounding


def _raised(wanted: dict[int, float], own: dict[int, np.ndarray], shifts: np.ndarray) -> np.ndarray:
    """Each wanted class's shift, if the others kept theirs. `own` are the scores of its images."""
    found = shifts.copy()
    for number, share in wanted.items():
        rivals = np.delete(own[number] + shifts, number, axis=1).max(axis=1)
        found[number] = -_threshold(own[number][:, number] - rivals, share)
    return found


def shifts_for_recalls(
    wanted: dict[int, float],
    coding: Coding,
    outputs: np.ndarray,
    encoded: np.ndarray,
    groups: np.ndarray,
) -> tuple[float, ...]:
    """From images that were not trained on, of which each group of copies counts once."""
    firsts = np.unique(groups, return_index=True)[1]
    scores = coding.by_class(outputs[firsts]) / coding.temperature
    shifts = np.array(coding.shifts or np.zeros(len(coding.classes)))
    own = {number: scores[belongs(encoded[firsts], number)] for number in wanted}
    for number, share in wanted.items():
        name = label_text(coding.classes[number])
        if not (count := len(own[number])):
            raise ValueError(f"no image of {name} was held out, so its recall cannot be set")
        if share > count / (count + 1):
            given = np.count_nonzero(belongs(encoded, number))
            copies = f" (of {given}, as copies count once)" if given > count else ""
            warnings.warn(
                f"a recall of {share:.1%} takes {math.ceil(share / (1 - share) - 1e-9)} held-out "
                f"images of {name} to set; with {count}{copies}, expect about "
                f"{count / (count + 1):.0%}",
                stacklevel=2,
            )
    if coding.task == Task.MULTILABEL:
        for number, share in wanted.items():
            shifts[number] = -_threshold(own[number][:, number], share)
        return tuple(shifts.tolist())

    first = settled = _raised(wanted, own, shifts)
    for _ in range(_ROUNDS):
        before, settled = settled, _raised(wanted, own, settled)
        if np.abs(settled - before).max() < _SETTLED:
            return tuple(settled.tolist())
    names = listed([label_text(coding.classes[number]) for number in wanted])
    warnings.warn(
        f"the recalls of {names} cannot all be met, as the model takes these classes for each "
        "other; each has the shift that would meet its recall alone",
        stacklevel=2,
    )
    return tuple(first.tolist())
