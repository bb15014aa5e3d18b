"""A PyTorch `Dataset` or `DataLoader` as a source of images, with their targets.

It always gives one draw of its random transforms, and `epoch` gives others. Decoding is slow, so
work that passes over the images more than once holds that draw in a file.
"""

from __future__ import annotations

import copy
import math
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..nn.nodes import Shape
from ..support import progress
from ..support.arrays import spans
from ..support.spill import RowFile, large_array
from .images import check_finite
from .pixel_range import Levels
from .sources import ImageSource, Randomness, Redrawn, levels_of
from .tasks import Task, task_of
from .torch_items import Form, channels_last
from .torch_reading import Items, Reader, is_torch_data

_PIECE_BYTES = 2**19  # that a worker decodes at a time, and holds two of
_FEWEST_PROBED = 16  # images, or else a 32nd of them, that show whether the transforms are random
_MOST_PROBED = 256


class _Piece(NamedTuple):
    pixels: np.ndarray
    targets: np.ndarray | None  # None unless each has one, and all of one shape


def _joined(targets: list[Any]) -> np.ndarray | None:
    if any(each is None or each.shape[1:] != targets[0].shape[1:] for each in targets):
        return None
    return np.concatenate(targets) if targets else np.zeros(0, np.int64)


def _decoded(items: Items, indices: list[int], draw: int, form: Form, precision: Any) -> _Piece:
    pixels = np.empty((len(indices), *form.shape), form.dtype)
    targets = []
    for row, index in enumerate(indices):
        item = items.item(index, draw)
        pixels[row] = form.applied(items.called(index), item)
        targets.append(None if item.target is None else item.target[None])
    check_finite(f"{items.name}'s data set", pixels, precision, indices)
    return _Piece(pixels, _joined(targets))


def _any_is_random(items: Items, indices: list[int]) -> bool:
    return any(map(items.takes_random_numbers, indices))


def _checksums(pixels: np.ndarray) -> list[int]:
    return [zlib.crc32(image.data) for image in pixels]


class TorchImages(ImageSource):
    """In the order of their indices. `precision` is the type that they must be finite in."""

    def __init__(self, name: str, given: Any) -> None:
        self._name = name
        self._reader = reader = Reader(name, given)
        self.sampler_weights = reader.weights
        self._first = None
        if len(reader.indices):
            self._first = reader.run_one(partial(Items.item, index=int(reader.indices[0]), draw=0))
        self.has_rows = self._first is not None and self._first.pixels.ndim < 2  # as features do
        self._take_form(None, None)
        self._precision: Any = None  # until a network takes them
        self._file: RowFile | None = None
        self._sums: np.ndarray | None = None  # of each image, once all have been read
        self._targets: np.ndarray | None = None
        self._gives_targets = self._gives_classes = False

    def _take_form(self, shape: Shape | None, resize: Callable[..., np.ndarray] | None) -> None:
        first = np.zeros((1, 1, 1), np.uint8)
        if self._first:
            first = channels_last(f"the first image of {self._name}", self._first, shape)
            if not first.size:
                raise ValueError(f"the first image of {self._name} has no pixels")
        self.dtype = first.dtype.newbyteorder("=")
        self._form = Form(shape or first.shape, self.dtype, shape is not None, resize)
        self.shape = (len(self._reader.indices), *self._form.shape)

    def taken_by(
        self, shape: Shape | None, precision: Any, resize: Callable[..., np.ndarray] | None = None
    ) -> TorchImages:
        """For a network of that shape, or of any. `resize` brings one image to it."""
        if self._precision is not None:
            return self
        if shape is None and not len(self):
            raise ValueError(f"{self._name} holds no images")
        twin = copy.copy(self)
        twin._precision = precision
        twin._take_form(shape, resize if shape else None)
        if twin._first:
            twin._form.applied(f"the first image of {self._name}", twin._first)
        return twin

    @property
    def _image_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def _spans(self, images: int) -> list[slice]:
        each_workers = math.ceil(images / max(self._reader.workers, 1))
        return spans(images, max(1, min(_PIECE_BYTES // self._image_bytes, each_workers)))

    def _pieces(self, batches: Iterable[np.ndarray], draw: int) -> Generator[_Piece, None, None]:
        """Those of each batch's `_spans`."""
        indices = self._reader.indices
        decoded = partial(_decoded, draw=draw, form=self._form, precision=self._precision or float)
        parts = [rows[span] for rows in batches for span in self._spans(len(rows))]
        return self._reader.run(partial(decoded, indices=indices[rows].tolist()) for rows in parts)

    def _batches(
        self, batches: list[np.ndarray], draw: int, limit: float = math.inf
    ) -> Iterator[_Piece]:
        with closing(self._pieces(batches, draw)) as pieces:
            for rows in batches:
                pixels = large_array((len(rows), *self.shape[1:]), self.dtype, limit)
                targets = []
                for span in self._spans(len(rows)):
                    pixels[span], own = next(pieces)
                    targets.append(own)
                yield _Piece(pixels, _joined(targets))

    def _read(self, rows: np.ndarray) -> _Piece:
        (piece,) = self._batches([rows], 0)
        return piece

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        if self._file:
            return self._file.read(rows)
        pixels = self._read(rows).pixels
        if self._sums is not None and (self._sums[rows] != _checksums(pixels)).any():
            raise self._unrepeatable()
        return pixels

    def _unrepeatable(self) -> ValueError:
        return ValueError(
            f"{self._name} gives other images on each pass, even with the global generators "
            "seeded, and the disk has no room to hold one pass; take its random transforms out, or "
            "set GPUNEWTON_CACHE to a folder on a larger disk"
        )

    def _probed_rows(self) -> np.ndarray:
        count = min(len(self), max(_FEWEST_PROBED, min(_MOST_PROBED, len(self) // 32)))
        return np.linspace(0, len(self) - 1, count).astype(np.intp)

    def hold(self) -> None:
        """Reads all once, for their targets. Where the disk has no room for the images, they are
        decoded again each time, and must then come out the same."""
        if self._sums is not None:
            return
        file = RowFile.if_there_is_room(self.shape, self.dtype)
        if file is None:
            probed = self._probed_rows()
            for rows in (probed[span] for span in self._spans(len(probed))):
                if _checksums(self[rows]) != _checksums(self[rows]):
                    raise self._unrepeatable()
        sums = np.empty(len(self), np.uint32)
        targets = []
        pieces = self._pieces([np.arange(len(self))], 0)
        with progress.uncounted(), progress.job("reading the data set", total=len(self)):
            for span, piece in zip(progress.through(self._spans(len(self))), pieces, strict=True):
                sums[span] = _checksums(piece.pixels)
                targets.append(piece.targets)
                if file:
                    file.append(piece.pixels)
        self._file, self._sums, self._targets = file, sums, _joined(targets)
        self._reader.dismiss_workers()

    def _checked(self, targets: np.ndarray | None) -> np.ndarray:
        if targets is None:
            raise ValueError(
                f"each item of {self._name} must have a target, as in (image, label) or "
                "{'image': ..., 'label': ...}: a label, a number, or a row as long as the "
                "others; or give the targets as an array beside it"
            )
        return targets

    def _held_targets(self) -> np.ndarray:
        if self._first:  # before the whole set is read
            self._checked(self._first.target)
        self.hold()
        return self._checked(self._targets)

    @property
    def is_one_hot(self) -> bool:
        targets = self._held_targets()
        return targets.ndim == 2 and targets.shape[1] > 1 and task_of(targets) == Task.CLASSIFY

    def targets(self, as_classes: bool = False) -> np.ndarray:
        """From now on, each epoch brings its own too. One-hot rows may be taken `as_classes`."""
        self._gives_targets, self._gives_classes = True, as_classes
        return self._as_given(self._held_targets())

    def _as_given(self, targets: np.ndarray | None) -> np.ndarray:
        targets = self._checked(targets)
        return targets.argmax(axis=1) if self._gives_classes else targets

    @property
    def is_split_by_index(self) -> bool:
        return True

    @property
    def class_numbers(self) -> dict[str, int]:
        """By their names, where an `ImageFolder` or its like gives them as they are."""
        dataset = self._reader.items.dataset
        is_plain = getattr(dataset, "target_transform", None) is None
        return dict(getattr(dataset, "class_to_idx", {})) if is_plain else {}

    @cached_property
    def levels(self) -> Levels:
        self.hold()
        return levels_of(self)

    @cached_property
    def randomness(self) -> Randomness:
        self.hold()
        assert self._sums is not None
        probed = self._probed_rows()
        parts = [probed[span] for span in self._spans(len(probed))]
        found = Randomness.NONE
        for rows, (pixels, targets) in zip(parts, self._pieces([probed], 0), strict=True):
            held = self._targets
            is_same = targets is None or held is None or np.array_equal(targets, held[rows])
            if not is_same or (self._sums[rows] != _checksums(pixels)).any():
                found = Randomness.OWN
        indices = self._reader.indices[probed].tolist()
        if not found and self._reader.run_one(partial(_any_is_random, indices=indices)):
            found = Randomness.SEEDED
        self._reader.dismiss_workers()
        return found

    def epoch(self, batches: list[np.ndarray], draw: int, limit: float) -> Iterator[Redrawn] | None:
        if self.randomness:
            return (
                Redrawn(pixels, self._as_given(own) if self._gives_targets else None)
                for pixels, own in self._batches(batches, draw, limit)
            )
        if self._file:
            return None
        return (Redrawn(pixels, None) for pixels, _ in self._batches(batches, 0, limit))


def _is_item(pair: object) -> bool:
    """An image or a batch with its target, which has fewer axes."""
    if not isinstance(pair, list | tuple) or len(pair) != 2 or not hasattr(pair[0], "ndim"):
        return False
    is_number = isinstance(pair[1], int | float | str)
    return bool((0 if is_number else getattr(pair[1], "ndim", pair[0].ndim)) < pair[0].ndim)


def opened(name: str, X: Any) -> Any:
    """Anything but a `Dataset` or a `DataLoader` stays as it is."""
    if _is_item(X) or (isinstance(X, list | tuple) and len(X) and _is_item(X[0])):
        raise ValueError(
            f"{name} has images and their labels together; give them apart, with the channels "
            "last, or give a Dataset or a DataLoader, such as Subset(dataset, [0]) for one item"
        )
    return TorchImages(name, X) if is_torch_data(X) else X


def paired(X: Any, y: Any, sample_weight: Any = None, as_classes: bool = False) -> tuple[Any, Any]:
    """The targets and the weights. A data set brings those that are not given."""
    if not isinstance(X, TorchImages):
        return y, sample_weight
    if is_torch_data(y):
        raise ValueError("a data set brings its own targets, so y must be left out or be an array")
    y = X.targets(as_classes) if y is None else y
    X.hold()
    return y, X.sampler_weights if sample_weight is None else sample_weight


def refuse_other_numbers(name: str, X: Any, training: Any) -> None:
    """A folder that lacks a class gives the later ones lower numbers."""
    if isinstance(X, TorchImages) and isinstance(training, TorchImages):
        known = training.class_numbers
        for label, number in X.class_numbers.items():
            if known.get(label, number) != number:
                raise ValueError(
                    f"the class {label!r} is {number} in {name}, but {known[label]} in the "
                    "training set; give both the same classes, or a target_transform"
                )


def two_sets(X: Any, y: Any, T: Any, t: Any) -> tuple[Any, Any, Any, Any]:
    """The arguments of a function of two sets of images, where a data set has taken one place."""
    if is_torch_data(X) and t is None:
        if T is None:
            return X, None, y, None
        if y is not None and (is_torch_data(y) or not is_torch_data(T)):
            return X, None, y, T
    return X, y, T, t
