"""Finds images and labels among named arrays, as NumPy, HDF5 and MATLAB files hold them."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...support.text import listed
from ..text import give
from . import splits
from .base import Dataset, Request, check_size, narrow, rows_to_images, sparse_to_rows

# Best first. "data" and "dataset" are often only part of a longer name.
_IMAGE_WORDS = (
    "z",
    "x",
    "images",
    "image",
    "imgs",
    "img",
    "pixels",
    "features",
    "fea",
    "inputs",
    "data",
)
_LABEL_WORDS = ("y", "labels", "label", "lbls", "targets", "target", "gnd", "classes", "class")
_ROLE_WORDS = _IMAGE_WORDS + _LABEL_WORDS


class Entry(NamedTuple):
    name: str  # with the groups, and the file, that it lies in
    shape: tuple[int, ...]
    load: Callable[[], Any]


def _rank(name: str, role: tuple[str, ...]) -> int | None:
    """How well its last telling word fits a role, if at all."""
    words = [re.sub("^(train|test)", "", word) for word in splits.words_of(name) or ["data"]]
    telling = [word for word in words if word in _ROLE_WORDS and word != "data"]
    word = telling[-1] if telling else "data"
    return role.index(word) if word in role and word in words else None


def _names_labels(name: str) -> bool:
    return _rank(name, _LABEL_WORDS) is not None


def _best(entries: list[Entry], role: tuple[str, ...]) -> list[Entry]:
    ranks = [_rank(entry.name, role) for entry in entries]
    best = min((rank for rank in ranks if rank is not None), default=None)
    return [entry for entry, rank in zip(entries, ranks, strict=True) if rank == best]


def are_labels_of(name: str, images: str) -> bool:
    """Whether the two names differ only in the words that tell labels from images."""
    own, other = (
        [word for word in splits.words_of(each) if word not in (*_ROLE_WORDS, "arr")]
        for each in (name, images)
    )
    return own == other and _names_labels(name)


def _choose(entries: list[Entry], wanted: str) -> tuple[str | None, Entry, Entry | None]:
    candidates = [e for e in entries if len(e.shape) > 1 and not _names_labels(e.name)]
    named = [e for e in candidates if _rank(e.name, _IMAGE_WORDS) is not None]
    candidates = named or [e for e in candidates if len(e.shape) > 2] or candidates
    split, chosen = splits.choose(candidates, lambda e: splits.named_by(e.name), wanted)
    chosen = _best(chosen, _IMAGE_WORDS)
    if len(chosen) != 1:
        raise ValueError(
            f"it has the arrays {listed(e.name for e in entries) or 'none'}, but needs X and y, "
            "or x_train and y_train"
        )
    images = chosen[0]
    rest = [e for e in entries if e is not images and splits.named_by(e.name) == split]
    labels = [e for e in rest if _names_labels(e.name)]
    # A list of the classes' names is no array of labels.
    labels = [e for e in labels if set(e.shape) & set(images.shape)] or [
        e for e in labels if not {"classes", "names"} & set(splits.words_of(e.name))
    ]
    matching = [e for e in labels if are_labels_of(e.name, images.name)]
    labels = _best(matching or labels, _LABEL_WORDS)
    if not labels and len(rest) == 1 and rest[0].shape in (images.shape[:1], (images.shape[0], 1)):
        labels = rest
    if len(labels) > 1:
        raise ValueError(
            f"it has several arrays of labels ({listed(e.name for e in labels)}); keep one, as y"
        )
    return split, images, labels[0] if labels else None


def _dense_labels(labels: Any) -> np.ndarray:
    if hasattr(labels, "toarray"):
        labels.check_format(full_check=True)
        check_size(labels.shape, 8)
        labels = labels.toarray()
    labels = np.asarray(labels)
    if labels.ndim == 2 and min(labels.shape) > 1 and labels.dtype.kind in "buif":
        for axis in (1, 0):
            if (labels.sum(axis=axis) == 1).all() and ((labels == 0) | (labels == 1)).all():
                return labels.argmax(axis=axis)
    return labels


def _images_are_last(
    shape: tuple[int, ...], labels: int | None, from_matlab: bool, request: Request
) -> bool:
    if request.given.image_axis:
        return request.given.image_axis == "last"
    # NumPy's habit is images first, so there only the labels or an option say otherwise.
    if not from_matlab and (labels is None or labels == shape[0]):
        was_last = request.choice("image_axis") == "last"
        return was_last and shape[:2] == request.stored_shapes()[0][:2]
    fits = [labels in (None, shape[end]) for end in (0, -1)]
    if all(fits) and request.shape and len(shape) > 2:
        sizes = [stored[:2] for stored in request.stored_shapes()]
        fits = [shape[1:3] in sizes or shape[2:] in sizes, shape[:2] in sizes]
    if all(fits) and labels is not None and len(shape) > 2:
        if len(shape) == 4 and shape[2] > 4:  # so that axis cannot be the channels
            return False
        if request.choice("image_axis") is None:
            raise ValueError(
                f"its {labels} images may lie along the first or the last axis of {shape}; "
                + give("image-axis first or last")
            )
        return bool(request.choice("image_axis") == "last")
    if all(fits):  # with no labels, go by what looks like a square image
        is_square_first = len(shape) > 2 and shape[0] == shape[1] != shape[2]
        return is_square_first and shape[-1] > 4 and shape[2:-1] <= (4,)
    return fits[1]


def read(entries: list[Entry], request: Request, *, from_matlab: bool = False) -> Dataset:
    split, found, labelled = _choose(entries, request.split)
    images, labels = found.load(), _dense_labels(labelled.load()) if labelled else None
    if hasattr(images, "toarray"):
        images = sparse_to_rows(images, request)
    if images.dtype.kind not in "buif":
        raise ValueError(f"its {found.name} must hold real numbers, not dtype {images.dtype}")
    if splits.words_of(found.name)[-1:] == ["z"] and images.ndim == 2:  # simpleNN's
        return Dataset(rows_to_images(narrow(images), request, "chw"), labels, split=split)
    is_svhn = from_matlab and found.name == "X" and images.shape[:3] == (32, 32, 3)
    if is_svhn:
        images = images.reshape(32, 32, 3, -1)  # MATLAB drops a last dimension of 1
        if labels is not None and np.isin(labels, range(1, 11)).all():
            labels = labels % 10
    count = None
    if labels is not None:
        count = labels.size if 1 in labels.shape or not labels.ndim else len(labels)
    if are_last := is_svhn or _images_are_last(images.shape, count, from_matlab, request):
        images = np.moveaxis(images, -1, 0)
    fits_as_it_is = images.shape[1:] in request.stored_shapes()
    order = request.given.channel_order if fits_as_it_is else request.choice("channel_order")
    if images.ndim == 4 and order == "chw":
        images = images.transpose(0, 2, 3, 1)
    return Dataset(images, labels, split=split).read_with(
        image_axis="last" if are_last else "first"
    )
