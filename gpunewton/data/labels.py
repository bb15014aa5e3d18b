"""Users' labels, of any type, and the class numbers that stand for them."""

from __future__ import annotations

import unicodedata
import warnings
from typing import Any

import numpy as np

from ..support.arrays import as_array, row_major, to_host
from ..support.text import listed


def label_text(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return unicodedata.normalize("NFC", text)  # macOS spells an accent as a separate character


def label_texts(labels: np.ndarray) -> list[str]:
    """Labels are compared as text, so that a folder named 7 is the class 7 of an array."""
    return [label_text(label) for label in labels.tolist()]


def _advice_for_rows(rows: np.ndarray) -> str:
    if rows.ndim != 2 or rows.dtype.kind not in "buif":
        return ""
    if not np.isin(rows, (0, 1)).all():
        return (
            "; soft labels are not taken, so pass their argmax, or fit a Regressor to real values"
        )
    if (rows.sum(axis=1) == 1).all():
        return "; for one-hot rows, pass their argmax"
    return (
        "; these rows give several labels an image, which needs a model that was fitted on such "
        "rows, or imported with task='multilabel'"
    )


def check_labels(name: str, values: Any, images: int) -> np.ndarray:
    """One label an image, on the host."""
    if values is None:
        raise ValueError(
            f"a classifier requires {name} to be passed, but the target {name} is None"
        )
    labels = to_host(as_array(name, values))
    if not labels.dtype.isnative:
        labels = row_major(labels)
    if labels.ndim == 2 and 1 in labels.shape and labels.size == images:
        labels = labels.reshape(-1)
    if labels.ndim != 1:
        raise ValueError(
            f"{name} must hold one label an image, not have shape {labels.shape}"
            f"{_advice_for_rows(labels)}"
        )
    if len(labels) != images:
        raise ValueError(f"there are {images} images, but {name} has {len(labels)} labels")
    if labels.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} has dtype {labels.dtype}")
    if labels.dtype.kind == "O":
        missing = np.array([label is None or label != label for label in labels], bool)
    else:
        missing = ~np.isfinite(labels) if labels.dtype.kind in "fmM" else np.zeros(0, bool)
    if missing.any():
        index = int(missing.argmax())
        raise ValueError(f"{name} has no valid label for image {index}: it is {labels[index]}")
    return labels


def are_continuous(labels: np.ndarray) -> bool:
    if labels.dtype.kind != "f" or not np.isfinite(labels).all() or not (labels % 1).any():
        return False
    return len(np.unique(labels)) > max(10, len(labels) / 2)


def _warn_of_twins(classes: np.ndarray) -> None:
    """They stay apart, since case alone tells some classes apart, such as a and A."""
    seen: dict[str, str] = {}
    for name in label_texts(classes):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if len(key) > 2 and seen.setdefault(key, name) != name:
            twins = listed([seen[key], name])
            warnings.warn(f"{twins} are two classes, and differ only in spelling", stacklevel=2)


def find_classes(parts: list[np.ndarray]) -> np.ndarray:
    """The distinct labels of all the parts, sorted."""
    parts = [part for part in parts if len(part)]
    if not parts:
        raise ValueError("X holds no images")
    try:
        labels = np.concatenate(parts)
        classes = np.unique(labels)
    except TypeError as error:
        raise ValueError(f"y mixes kinds of label that cannot be sorted: {error}") from None
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes[0]}; a classifier needs two or more")
    if are_continuous(labels):
        raise ValueError(
            f"Unknown label type: y looks continuous, with {len(classes)} values "
            f"for {len(labels)} images; give each image a class"
        )
    _warn_of_twins(classes)
    return classes


def _is_text(labels: np.ndarray) -> bool:
    return len(labels) > 0 and isinstance(labels[0], str | bytes)


def class_numbers(name: str, labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's place in `classes`, or -1 for one that is not there."""
    if len(labels) and _is_text(labels) != _is_text(classes):
        raise ValueError(
            f"{name} has labels like {labels[:1].tolist()[0]!r}, "
            f"but the model's are like {classes[:1].tolist()[0]!r}; convert them"
        )
    places = {label: place for place, label in enumerate(classes.tolist())}
    return np.array([places.get(label, -1) for label in labels.tolist()], np.int32)


def report_unknown(name: str, unknown: np.ndarray, images: int, classes: np.ndarray) -> None:
    """Of labels that are none of the classes. If all are such, every model scores nothing."""
    if len(unknown) == images:
        found, known = listed(unknown.tolist()), listed(classes.tolist())
        raise ValueError(
            f"no label of {name} ({found}) is among the training set's ({known}); spell them alike"
        )
    warn_of_unknown(name, unknown, images, classes)


def warn_of_unknown(name: str, unknown: np.ndarray, images: int, classes: np.ndarray) -> None:
    if len(unknown):
        warnings.warn(
            f"{len(unknown)} of the {images} images of {name} have labels that the training set "
            f"lacks ({listed(unknown.tolist())}), and count as wrong; the classes are "
            f"{listed(classes.tolist())}",
            stacklevel=3,
        )


def refuse_unknown(name: str, unknown: np.ndarray, classes: np.ndarray, advice: str = "") -> None:
    if len(unknown):
        raise ValueError(
            f"{name} has a class that the model lacks: {listed(unknown.tolist())}. Its own are "
            f"{listed(classes.tolist())}{advice}"
        )


def strata_of(targets: np.ndarray) -> np.ndarray:
    """Class numbers as they are, and zeros for rows of labels or of real targets."""
    return targets if targets.ndim == 1 else np.zeros(len(targets), np.int32)


def stratified_order(numbers: np.ndarray, seed: int) -> np.ndarray:
    """The images class by class, shuffled within each: every k-th of them is a stratified fold."""
    shuffled = np.random.default_rng([seed, 0, 1]).permutation(len(numbers))
    return shuffled[np.argsort(numbers[shuffled], kind="stable")]


def hold_out_mask(numbers: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Of about that share of each class, which leaves every class an image to train on."""
    order = stratified_order(numbers, seed)
    taken = np.diff(np.floor(np.arange(len(order) + 1) * share + 0.5)) > 0
    starts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
    taken[starts[np.logical_and.reduceat(taken, starts)]] = False
    held = np.zeros(len(order), bool)
    held[order[taken]] = True
    return held


def hold_out(numbers: np.ndarray, share: float, seed: int) -> np.ndarray:
    """The same, unless it holds nothing."""
    if not (held := hold_out_mask(numbers, share, seed)).any():
        raise ValueError(f"a validation share of {share} holds none of the {len(held)} images")
    return held


def check_numbers(name: str, values: Any, limit: int, meaning: str) -> np.ndarray:
    """Whole numbers below `limit`. They are checked on the host, as CuPy wraps an index."""
    array = to_host(as_array(name, values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a list of {meaning}, not of shape {array.shape} and "
            f"dtype {array.dtype}"
        )
    wrong = ~((array >= 0) & (array < limit) & (array == np.floor(array)))
    if wrong.any():
        raise ValueError(f"{name} must hold {meaning} from 0 to {limit - 1}, not {array[wrong][0]}")
    return array.astype(np.int64)
