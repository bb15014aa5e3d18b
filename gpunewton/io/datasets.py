"""Recognises a data set by its content, and hands it to its reader."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import checks
from ..arrays import as_real_array
from ..images import check_images
from ..labels import check_labels
from ..network import image_shape
from .atomic import PathLike
from .readers import cifar, libsvm, matlab, matrices, numpy_files, pictures, table
from .readers.base import Dataset, Request, check_size, rows_to_images
from .readers.files import File, blaming, files_in, is_stray, members_of
from .text import looks_like_text

_SPLIT_FOLDERS = {
    "train": ("train", "training"),
    "test": ("test", "testing", "val", "valid", "validation"),
}


def _read_matrix(file: File, neighbours: list[File], request: Request) -> Dataset:
    other = matrices.partner(file, neighbours)
    if not matrices.holds_labels(file):
        return matrices.read(file, other, request)
    if other is None:
        raise ValueError("it holds labels, and no file of images with a matching name is beside it")
    return matrices.read(other, file, request)


def _read_file(file: File, request: Request, neighbours: list[File] | None = None) -> Dataset:
    head = file.head
    with blaming(file.path):
        if not head:
            raise ValueError("it is empty, so it holds no images")
        # A CIFAR record has no mark of its own, and could start like any other format.
        if file.stem.endswith(".bin") and (found := cifar.read_binary(file)):
            return found
        if matrices.recognises(head):
            return _read_matrix(file, neighbours or files_in(file.path.parent), request)
        if head.startswith(b"PK"):
            return numpy_files.read_npz(file, request)
        if head.startswith(b"\x93NUMPY"):
            return numpy_files.read_npy(file, request)
        if matlab.recognises(head):
            return matlab.read(file, request)
        if head[257:262] == b"ustar" and file.content is None:
            found = _read_collection(members_of(file), request)
            if found is None:
                raise ValueError(
                    "it is an archive with no known data set; unpack it, and give the folder"
                )
            return found
        if found := cifar.read_pickle(file) if cifar.is_pickle(head) else cifar.read_binary(file):
            return found
        if looks_like_text(head) and not cifar.is_pickle(head):
            return (libsvm if libsvm.recognises(head) else table).read(file, request)
        raise ValueError("it is truncated or corrupt, or in no format that gpunewton reads")


def _holds_data(file: File) -> bool:
    """Whether a file in a folder is a set of images, and not labels, notes or class names."""
    if matrices.recognises(file.head):
        return matrices.holds_images(file)
    if cifar.is_pickle(file.head) or file.stem.endswith(".bin"):
        return "meta" not in file.stem
    return (
        matlab.recognises(file.head)
        or file.stem.endswith((".npz", ".csv"))
        or libsvm.recognises(file.head)
    )


def _read_collection(files: list[File], request: Request) -> Dataset | None:
    """The requested split of a data set in several files, or None if they are no such thing."""
    # A file may be there both compressed and unpacked.
    found = list({file.stem: file for file in reversed(files) if _holds_data(file)}.values())[::-1]
    unsplit = [file for file in found if file.split is None and "extra" not in file.stem]
    chosen = [file for file in found if file.split == request.split] or unsplit or found
    if not chosen:
        return None
    if len(chosen) > 1 and not all(file.stem.startswith("data_batch") for file in chosen):
        names = ", ".join(file.path.name for file in chosen[:6])
        raise ValueError(f"it holds several data files ({names}); give the one to read")
    parts = [_read_file(file, request, files) for file in chosen]
    if len(parts) == 1:
        return parts[0]
    labels = [part.y for part in parts if part.y is not None]
    return Dataset(
        np.concatenate([part.X for part in parts]), np.concatenate(labels) if labels else None
    )


def _read_folder(folder: Path, request: Request) -> Dataset:
    folders = {p.name.lower(): p for p in folder.iterdir() if p.is_dir() and not is_stray(p.name)}
    splits = {
        split: [folders[n] for n in names if n in folders]
        for split, names in _SPLIT_FOLDERS.items()
    }
    # "train" may also be a class, beside "bus" and "car".
    if splits["train"] and len(folders) == len(splits["train"]) + len(splits["test"]):
        return _read_folder((splits[request.split] or splits["train"])[0], request)
    files = files_in(folder)
    if len(folders) > 1 or any(pictures.is_picture(file.path) for file in files):
        # Beside images, a table is a list of them, and not the data.
        files = [file for file in files if not looks_like_text(file.head)]
    if found := _read_collection(files, request):
        return found
    if len(folders) == 1:  # as archives unpack
        (inner,) = folders.values()
        if not any(pictures.is_picture(file.path) for file in files + files_in(inner)):
            return _read_folder(inner, request)
    return pictures.read_folder(folder, request)


def _max_pool(images: np.ndarray, size: int) -> np.ndarray:
    height, width = images.shape[1] // size * size, images.shape[2] // size * size
    if min(height, width) == 0:
        raise ValueError(
            f"pooling by {size} shrinks its {images.shape[1]}x{images.shape[2]} images to nothing"
        )
    pooled = images[:, :height:size, :width:size].copy()
    for y, x in np.ndindex(size, size):
        np.maximum(pooled, images[:, y:height:size, x:width:size], out=pooled)
    return pooled


def _finish(found: Dataset, request: Request) -> Dataset:
    images, labels = as_real_array("X", found.X), found.y
    if images.ndim and len(images) == 0 and found.names is None:
        raise ValueError("it holds no images")
    if images.ndim == 2:
        images = rows_to_images(images, request)
    if request.pool > 1:
        images = _max_pool(check_images("X", images, None, np.float64), request.pool)
    images = check_images("X", images, request.shape, np.float64)
    if labels is not None and request.labels:
        labels = check_labels("y", labels, len(images))
        if labels.dtype.kind == "S":
            labels = np.char.decode(labels, "utf-8", "replace")
        elif (
            labels.dtype.kind in "iuf" and not (labels % 1).any() and (abs(labels) < 2.0**53).all()
        ):
            labels = labels.astype(np.int64)
    else:
        labels = None
    if request.part[1] > 1 and found.names is None:
        own = request.own(len(images))
        images, labels = images[own].copy(), labels if labels is None else labels[own]
    return Dataset(np.ascontiguousarray(images), labels, found.names)


def read(path: PathLike, request: Request) -> Dataset:
    path = Path(path)
    with blaming(path):
        if request.shape:
            check_size((0, *request.shape), 1)
        if path.is_dir():
            return _finish(_read_folder(path, request), request)
        # A pipe can be read only once.
        file = File(path) if path.is_file() else File(path, path.read_bytes())
        if file.is_plain and pictures.is_picture(path):
            return _finish(pictures.read_file(path, request), request)
        return _finish(_read_file(file, request), request)


def read_dataset(
    path: PathLike,
    split: str = "train",
    *,
    shape: Sequence[int] | None = None,
    pool: int = 1,
    channel_order: str | None = None,
    label_column: str | None = None,
) -> Dataset:
    """Images and labels from a file or folder, in any format of docs/formats.md.

    `split` chooses where a source has both. `shape` resizes image files and shapes flat rows, whose
    `channel_order` is "hwc" or "chw". `pool` shrinks images by max-pooling. `label_column` is
    "first" or "last", for CSV. The result has `X`, `y` (None without labels) and `names`.
    """
    request = Request(
        checks.one_of("split", split, _SPLIT_FOLDERS),
        None if shape is None else image_shape("shape", shape),
        shape is not None,
        checks.integer("pool", pool, 1),
        channel_order and checks.one_of("channel_order", channel_order, ("hwc", "chw")),
        label_column and checks.one_of("label_column", label_column, ("first", "last")),
    )
    return read(path, request)
