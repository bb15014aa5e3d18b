"""Recognises a data set by its content, and hands it to its reader."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..data.images import check_images
from ..data.labels import check_labels
from ..data.reading import RESIZES, Reading
from ..data.sources import ImageSource
from ..data.tasks import TASKS, Task, task_of
from ..nn.network import image_shape
from ..nn.nodes import Shape
from ..support import checks
from ..support.arrays import as_real_array
from .atomic import PathLike
from .model import Model
from .model_terms import in_columns, with_labels_of
from .readers import (
    archives,
    cifar,
    folders,
    foreign,
    hdf5,
    label_table,
    libsvm,
    matlab,
    matrices,
    numpy_files,
    parquet,
    pictures,
    review,
    splits,
    table,
)
from .readers.base import Dataset, Request, check_size, join, rows_to_images, warn
from .readers.files import File, Folder, Format, beside, blaming
from .readers.pixel_columns import NoPixels
from .resizing import ReadImages
from .text import looks_like_text

_CONVERTED = (".npy", ".npz", ".h5", ".hdf5", ".parquet", ".zip", ".tar", ".tgz")  # from EMNIST


def _read_text(file: File, neighbours: list[File], request: Request) -> Dataset:
    if libsvm.recognises(file.head):
        return libsvm.read(file, neighbours, request)
    try:
        return table.read(file, request)
    except NoPixels:
        folder = Folder(file.path.parent)
        # It may list image files, which lie beside it or one or two folders down.
        near = [folder, *folder.folders, *(each for f in folder.folders for each in f.folders)]
        if file.source is None and any(map(folders.has_pictures, near[:50])):
            return folders.read(folder, None, replace(request, table=file.path))
        raise


def _recognised(file: File, neighbours: list[File], request: Request) -> Dataset:
    if not file.head:
        raise ValueError("it is empty, so it holds no images")
    if file.stem.endswith(foreign.DISGUISED):
        raise ValueError(f"it is {foreign.describe(file)}")
    # A CIFAR record has no mark of its own, and could start like any other format.
    if file.stem.endswith(".bin") and (found := cifar.read_binary(file)):
        return found
    if file.format is Format.MATRIX:
        return matrices.read(file, neighbours, request)
    if file.format is Format.NPY or numpy_files.is_npz(file):
        return numpy_files.read(file, neighbours, request)
    if file.format in (Format.ZIP, Format.TAR):
        return _read_folder(archives.as_folder(file), None, request)
    if file.format is Format.HDF5:
        return hdf5.read(file, request)
    if file.format is Format.MATLAB:
        return matlab.read(file, request)
    if file.format is Format.PARQUET:
        return parquet.read([file], request)
    if problem := foreign.describe(file):
        raise ValueError(f"it is {problem}")
    if file.format is Format.PICKLE:
        return cifar.read_pickle(file)
    if found := cifar.read_binary(file):
        return found
    if looks_like_text(file.head):
        return _read_text(file, neighbours, request)
    raise ValueError("it is truncated or corrupt, or in no format that gpunewton reads")


def _read_file(file: File, neighbours: list[File], request: Request) -> Dataset:
    with blaming(file.path):
        found = _recognised(file, neighbours, request)
        # EMNIST's own files hold each image column by column, and show it by their names alone.
        if file.stem.startswith("emnist") and found.names is None:
            found = _upright_emnist(found, file, request)
    return replace(found, split=found.split or file.split, sources=(file.path, *found.sources))


def _upright_emnist(found: Dataset, file: File, request: Request) -> Dataset:
    if file.stem.endswith(_CONVERTED) or request.choice("turn_emnist") is False:
        return found
    images = rows_to_images(found.X, request) if found.X.ndim == 2 else found.X
    return replace(found, X=images.swapaxes(1, 2)) if images.ndim > 2 else found


def _holds_data(file: File) -> bool:
    """Whether a file in a folder is a set of images, and not labels, notes or class names."""
    if file.is_dead_link:
        return False
    if file.format is Format.MATRIX:
        return matrices.holds_images(file)
    if file.format is Format.PICKLE or file.stem.endswith(".bin"):
        return "meta" not in file.stem
    return (
        file.format in (Format.HDF5, Format.MATLAB, Format.PARQUET)
        or libsvm.recognises(file.head)
        or file.stem.endswith((".npz", ".npy"))
        or (file.stem.endswith(".csv") and not re.search("submission|classmap|mapping", file.stem))
    )


def _read_collection(files: list[File], request: Request) -> Dataset | None:
    """The requested split of a data set in several files, or None if they are no such thing."""
    # A file may be there both compressed and unpacked.
    by_stem: dict[str, File] = {}
    for file in filter(_holds_data, files):
        by_stem.setdefault(file.stem, file)
    found = list(by_stem.values())
    binary = [file for file in found if not looks_like_text(file.head)]
    found = binary if any(file.split for file in binary) else found
    has_labels = any(re.search(r"(?<![a-z])(y|labels?|targets?)(?![a-z])", f.stem) for f in found)
    if len(found) > 1 and has_labels and all(map(numpy_files.is_one_array, found)):
        return numpy_files.read_set(found, request)
    wanted = [file for file in found if "extra" not in file.stem] or found  # SVHN's third file
    split, chosen = splits.choose(wanted, lambda file: file.split, request.split)
    if not chosen:
        return None
    shards = {re.sub(r"\d+", "", file.stem) for file in chosen}
    if len(chosen) > 1 and not (
        len(shards) == 1 and re.search("batch|part|-of-|shard|parquet", shards.pop())
    ):
        names = ", ".join(file.path.name for file in chosen[:6])
        raise ValueError(f"it holds several data files ({names}); give the one to read")
    chosen.sort(key=lambda file: [int(digits) for digits in re.findall(r"\d{1,9}", file.stem)])
    if all(file.format is Format.PARQUET for file in chosen):
        with blaming(chosen[0].path):
            data = parquet.read(chosen, request)
        return replace(data, split=data.split or split, sources=tuple(file.path for file in chosen))
    return join(_read_file(file, files, request) for file in chosen)


def _read_folder(folder: Folder, split: str | None, request: Request) -> Dataset:
    if split is None and (chosen := folders.split_folder(folder, request)):
        return _read_folder(chosen[1], chosen[0], request)
    files = [file for file in folder.files if not pictures.is_picture(file)]
    near = [folder, *folder.folders]
    if len(folder.folders) > 1 or any(map(folders.has_pictures, near)):
        # Beside images, a table is a list of them, and not the data.
        files = [file for file in files if not file.stem.endswith(label_table.SUFFIXES)]
    if not request.table and (found := _read_collection(files, request)):
        return replace(found, split=split or found.split)
    if len(folder.folders) == 1 and not any(map(folders.has_pictures, near)):  # as archives unpack
        return _read_folder(folder.folders[0], split, request)
    return folders.read(folder, split, request)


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


def _finish_labels(found: Dataset, count: int, request: Request) -> np.ndarray:
    labels = np.asarray(found.y)
    if labels.ndim == 2 and 1 in labels.shape and labels.size == count:
        labels = labels.reshape(-1)
    task = request.task or found.task or task_of(labels)
    if found.columns and task == Task.CLASSIFY:
        task = Task.REGRESS  # whole numbers, in columns that were asked for
    if task != Task.CLASSIFY:
        if labels.dtype.kind not in "biuf" or labels.ndim > 2 or not np.isfinite(labels).all():
            raise ValueError(
                f"to {task}, its labels must be numbers, not {labels.ravel()[:3].tolist()}"
            )
        if len(labels) != count or (task == Task.MULTILABEL and labels.ndim == 1):
            raise ValueError(f"it has {count} images, but its labels have shape {labels.shape}")
        if task == Task.MULTILABEL and request.streams and labels.dtype.kind in "biu":
            return labels  # of thousands of columns, perhaps, and not worth a wider copy
        return labels.astype(np.int64 if task == Task.MULTILABEL else np.float64, copy=False)
    labels = check_labels("y", labels, count)
    if labels.dtype.kind == "S":
        return np.char.decode(labels, "utf-8", "replace")
    if labels.dtype.kind == "V":
        raise ValueError(f"its labels have dtype {labels.dtype}; save numbers or strings instead")
    whole = labels.dtype.kind in "iuf" and not (labels % 1).any() and (abs(labels) < 2.0**53).all()
    return labels.astype(np.int64) if whole else labels


def _checked_images(images: np.ndarray, request: Request) -> tuple[np.ndarray, Shape | None]:
    """Pooled if that is asked for, and then with the shape that they had before."""
    if images.ndim == 2:
        images = rows_to_images(images, request)
    check_size(images.shape, images.itemsize, in_memory=False)
    expected = request.shape
    stored: Any = None
    if request.pool > 1:
        images = check_images("X", images, None, np.float64)
        # A model's own size needs no more pooling. Flat rows can be given only their stored shape.
        if images.shape[1:] != expected or not request.earlier:
            stored = images.shape[1:]
            images = _max_pool(images, request.pool)
            expected = None if stored == expected else expected
    return check_images("X", images, expected, np.float64), stored


def _finish(found: Dataset, request: Request) -> Dataset:
    images: Any = found.X
    stored = None
    if not isinstance(images, ImageSource):
        images = as_real_array("X", images)
        if images.ndim and len(images) == 0 and found.names is None:
            raise ValueError("it holds no images")
        images, stored = _checked_images(images, request)
    labels = None
    if found.y is not None and request.labels:
        labels = _finish_labels(found, len(images), request)
    if request.part[1] > 1 and found.names is None:
        own = request.own(len(images))
        images, labels = images[own].copy(), labels if labels is None else labels[own]
    # A file in another order stays mapped: the backends take any.
    if isinstance(images, np.ndarray) and np.memmap not in (type(images), type(images.base)):
        images = np.ascontiguousarray(images)
    return replace(found, X=images, y=labels).read_with(
        pool=request.pool,
        stored_shape=stored,
        channel_order=request.choice("channel_order"),
        label_column=found.reading.label_column or request.choice("label_column"),
    )


def _read_any(path: Path, request: Request) -> Dataset:
    if path.is_dir():
        return _read_folder(Folder(path), None, request)
    # A pipe can be read only once.
    file = File(path) if path.is_file() else File(path, path.read_bytes())
    if pictures.is_picture(file):
        return pictures.read([file], None, [path.name], request)
    return _read_file(file, beside(file), request)


def read(path: PathLike, request: Request) -> Dataset:
    path = Path(path)
    if reviewed := review.read(request.table):
        request = replace(request, table=None, review=request.table)
    with blaming(path):
        if request.shape:
            check_size((0, *request.stored_shapes()[0]), 1)
        found = _read_any(path, request)
        if reviewed and reviewed.is_for(found.split, request):
            found = reviewed.applied_to(found, request)
        return _finish(found, request)


def is_picture(path: Path) -> bool:
    return path.is_file() and pictures.is_picture(File(path))


def read_pictures(paths: Sequence[str], request: Request) -> Dataset:
    """Image files from anywhere, as one set whose names are the paths."""
    files = [File(Path(path)) for path in paths]
    return _finish(pictures.read(files, None, list(paths), request), request)


class Fitted(Protocol):
    model_: Model


def read_dataset(
    path: PathLike,
    split: str = "train",
    *,
    shape: Sequence[int] | None = None,
    pool: int | None = None,
    channel_order: str | None = None,
    label_column: str | None = None,
    labels: PathLike | None = None,
    image_axis: str | None = None,
    index_base: int | None = None,
    resize: str | None = None,
    interpolation: str | None = None,
    task: str | None = None,
    like: Fitted | None = None,
) -> Dataset:
    """Images and labels from a file, a folder or an archive, recognised by its content.

    The result unpacks as `X, y`, and also has the files' `names`. X is (n, height, width,
    channels), and y is None without labels. docs/formats.md lists the formats.

    split: "train", "validation" or "test".
    shape: (height, width, channels) of flat rows; image files are resized to it.
    resize: "stretch", the default, or "crop" to keep a photo's proportions and take its middle.
    interpolation: Pillow's filter for resizing, by default "bilinear".
    like: a fitted estimator. The data is then read as its training data was, and at its size.
    pool: max-pool the images by this first.
    labels: a table of labels that lies elsewhere.
    task: "classify", "multilabel" or "regress", where the labels do not show it.

    `channel_order` ("hwc" or "chw"), `label_column` ("first", "last", "folder" or a name),
    `image_axis` ("first" or "last") and `index_base` (0 or 1) settle what a file leaves open. An
    error says when one is needed.
    """
    if resize is not None:
        checks.one_of("resize", resize, RESIZES)
    model = getattr(like, "model_", None)
    if like is not None and not isinstance(model, Model):
        raise ValueError(f"like must be a fitted Classifier or Regressor, not {like!r}")
    earlier = model.reading if model else None
    if shape is not None and not (earlier and earlier.resize):
        resize = resize or "stretch"
    if shape is None and model:
        shape = model.network.input_shape
    given = Reading(
        resize=None if shape is None else resize,
        interpolation=None if shape is None else interpolation,
        pool=pool,
        channel_order=channel_order or None,
        image_axis=image_axis,
        label_column=label_column or None,
        index_base=index_base,
    )
    request = Request(
        checks.one_of("split", split, splits.PREFERENCES),
        None if shape is None else image_shape("shape", shape),
        given,
        earlier,
        table=None if labels is None else Path(labels),
        task=None if task is None else Task(checks.one_of("task", task, TASKS)),
    )
    if model and task in (None, model.task):
        request = with_labels_of(model, request)
    found = read(path, request)
    if request.outputs and found.columns and set(request.outputs) <= set(found.columns):
        ordered = in_columns(Path(path), found, request.outputs)
        found = replace(found, y=ordered, columns=list(request.outputs))
    if split == "validation" and found.split not in (split, None):
        warn(f"{path} has no validation split, so its {found.split} split is taken")
    is_to_255 = found.white is not None
    return replace(found, X=ReadImages.of(found.X, found.reading, is_to_255, found.measured))
