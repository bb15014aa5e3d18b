"""The layouts of a folder of image files: splits, one folder a class, or a table of labels."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.labels import label_text
from ...support.text import listed
from . import foreign, label_table, pictures, review, splits
from .base import Dataset, Request, warn
from .files import File, Folder


def has_pictures(folder: Folder) -> bool:
    return any(map(pictures.is_picture, folder.files))


def _with_pictures(folders: list[Folder]) -> list[Folder]:
    return [each for each in folders if any(map(pictures.is_picture, each.walk()))]


def _holder_of_classes(folder: Folder) -> Folder:
    """Such as `images`, beside a folder of lists."""
    holding = _with_pictures(folder.folders)
    is_outer = len(holding) == 1 and not has_pictures(folder) and not has_pictures(holding[0])
    return _holder_of_classes(holding[0]) if is_outer else folder


def _classes(folder: Folder) -> set[str]:
    while len(folder.folders) == 1 and not has_pictures(folder):
        folder = folder.folders[0]
    return {each.name for each in folder.folders} if len(folder.folders) > 1 else set()


def _are_splits(folder: Folder, named: list[Folder], others: list[Folder]) -> bool:
    """A `train` may also be a class, beside `bus` and `test_tube`."""
    kinds, classes = {each.split for each in named}, set().union(*map(_classes, named))
    if len(kinds) == 1 and not others:
        # Beside loose photos, a folder such as "Driving test" is only an album.
        return len(named) == 1 and (bool(classes) or not has_pictures(folder))
    if len(kinds) == 1:
        are_alike = all(len(own & classes) > 1 for own in map(_classes, others) if own)
        return "train" in kinds and (bool(classes and are_alike) or not _with_pictures(others))
    if classes or (not others and len({splits.family(each.name) for each in named}) == 1):
        return True
    has_tables = any(file.stem.endswith(label_table.SUFFIXES) for file in folder.files)
    are_plain = sum(splits.is_plain(each.name) for each in named) > 1
    return are_plain and (has_tables or not any(map(has_pictures, others)))


def split_folder(folder: Folder, request: Request) -> tuple[str | None, Folder] | None:
    """The split that is taken and its folder, if this one's are splits."""
    named = [each for each in folder.folders if each.split]
    others = [each for each in folder.folders if not each.split]
    if not named or not _are_splits(folder, named, others):
        return None
    split, chosen = splits.choose(named, lambda each: each.split, request.split)
    chosen = _with_pictures(chosen) or chosen
    chosen = [each for each in chosen if each.name.lower() == split] or chosen
    if len(chosen) > 1:
        names = listed(each.name for each in chosen)
        raise ValueError(f"it has several folders for the {split} split ({names}); give one")
    if request.labels and len({each.split for each in named}) > 1:
        others = list(filter(_classes, others))  # the rest have no labels to lose
    left = [each.name for each in _with_pictures(others)]
    if loose := sum(map(pictures.is_picture, folder.files)):
        left.append(f"the {loose:,} images beside it")
    if left:
        warn(
            f"{folder.path}: taking {chosen[0].name} as a split, and leaving out "
            f"{listed(left)}; to read those, give a folder that holds them alone"
        )
    return split, chosen[0]


def _splits_within_classes(holder: Folder) -> dict[File, str | None]:
    inner = [each for outer in holder.folders for each in outer.folders]
    are_splits = all(splits.is_plain(each.name) for each in inner)
    if not are_splits or any(map(has_pictures, holder.folders)):
        return {}
    return {file: each.split for each in inner for file in each.walk()}


def _warn_if_splits(folders: list[Folder]) -> None:
    if len(set.intersection(*map(_classes, folders))) > 1 and not any(map(has_pictures, folders)):
        warn(
            f"taking {listed(each.path for each in folders)} as the classes, though they hold the "
            "same folders; if they are splits, give the one to read"
        )


def _described(files: list[File]) -> str | None:
    """The first that is in a format which is known, but not read."""
    problems = ((file, foreign.describe(file)) for file in files[:200])
    return next((f"{file.path}, {problem}" for file, problem in problems if problem), None)


def _names(folder: Folder, files: list[File]) -> list[str]:
    return ["/".join(file.path.parts[len(folder.path.parts) :]) for file in files]


def _paths(files: list[File]) -> tuple[Path, ...]:
    return tuple(file.path for file in files if file.source is None)


def _own_labels(
    reviewed: review.Review,
    folder: Folder,
    files: list[File],
    classes: dict[File, str],
    split: str | None,
    request: Request,
) -> dict[int, Any]:
    """By their places, as they are without the audit's table. Another split's images have none."""
    has_folders = len({classes[file] for file in files if file in classes}) > 1
    try:
        with warnings.catch_warnings(action="ignore"):  # what stays unlabelled is reported later
            as_audited = replace(request, split="train", task=reviewed.task)
            found = label_table.read(folder, files, split, as_audited, has_folders)
    except ValueError as error:
        warn(f"no other table can label the images that {reviewed.path} lacks: {error}")
        return {}
    labelled, labels = found.files, found.labels
    if labels is None:
        labelled = [file for file in labelled if file in classes]
        labels = np.array([classes[file] for file in labelled], str)
    places = {file: place for place, file in enumerate(files)}
    return reviewed.in_its_terms((places[file] for file in labelled), labels, found.columns)


def _reviewed(
    reviewed: review.Review,
    folder: Folder,
    files: list[File],
    classes: dict[File, str],
    split: str | None,
    request: Request,
) -> Dataset:
    """Folders and other tables have a say only in the images that the audit's table lacks."""
    names = _names(folder, files)
    reviewed.check_names(names)
    own = {}
    if reviewed.lacks_some(names):
        own = _own_labels(reviewed, folder, files, classes, split, request)
    places, labels = reviewed.labels_of(names, own, request)
    taken = [files[place] for place in places]
    data = pictures.read(taken, labels, _names(folder, taken), request)
    return reviewed.as_source_of(replace(data, sources=_paths(files), split=split))


def read(folder: Folder, split: str | None, request: Request) -> Dataset:
    """`split` is the one whose folder this is, if any."""
    everything = list(folder.walk())
    if not (files := list(filter(pictures.is_picture, everything))):
        instead = _described(everything) or "no data set in a known format"
        raise ValueError(f"it holds no images, and {instead}")
    holder = _holder_of_classes(folder)
    classes = {file: label_text(each.name) for each in holder.folders for file in each.walk()}
    count = len({classes[file] for file in files if file in classes})
    taken = files
    if within := _splits_within_classes(holder):
        split, taken = splits.choose(filter(within.get, files), within.get, request.split)
    reviewed = review.read(request.review)
    if reviewed and request.split == "train":
        return _reviewed(reviewed, folder, taken, classes, split, request)
    found = label_table.read(folder, taken, split, request, has_folders=count > 1)
    if reviewed and reviewed.is_for(split or found.split, request):
        return _reviewed(reviewed, folder, taken, classes, split, request)
    chosen = set(found.files)
    passed_over = [file for file in taken if file not in chosen] if request.table else []
    taken, labels = found.files, found.labels
    if labels is None:
        others = set(everything).difference(files, found.tables)
        left = {file for file in others if file in classes or foreign.describe(file)}
        if request.labels and (count > 1 or (count and not found.tables)):
            left |= set(files).difference(classes)
            taken = [file for file in taken if file in classes]
            labels = np.array([classes[file] for file in taken], str)
            if count > 1 and not within:
                _warn_if_splits(holder.folders)
        if strays := [file for file in everything if file in left]:
            warn(
                f"{folder.path}: left out {len(strays)} files that are not images in a class "
                f"folder, such as {_described(strays) or strays[0].path}"
            )
    data = pictures.read(taken, labels, _names(folder, taken), request)
    sources = (*data.sources, *_paths(passed_over), *(table.path for table in found.tables))
    data = replace(data, passed_over=tuple(_names(folder, passed_over)))
    return replace(data, split=split or found.split, columns=found.columns, sources=sources)
