"""The layouts of a folder of image files: splits, one folder a class, or a table of labels."""

from __future__ import annotations

import unicodedata
from dataclasses import replace

import numpy as np

from ...support.text import listed
from . import foreign, label_table, pictures, splits
from .base import Dataset, Request, warn
from .files import File, Folder
from .label_table import Labelled


def _name(folder: Folder) -> str:
    return folder.path.name


def has_pictures(folder: Folder) -> bool:
    return any(map(pictures.is_picture, folder.files))


def _holds_pictures(folder: Folder) -> bool:
    """At any depth."""
    return any(map(pictures.is_picture, folder.walk()))


def _holds_classes(folder: Folder) -> bool:
    while len(folder.folders) == 1 and not has_pictures(folder):
        folder = folder.folders[0]
    return len(folder.folders) > 1


def _subfolders(folder: Folder) -> set[str]:
    return set(map(_name, folder.folders))


def _are_splits(folder: Folder, named: list[Folder]) -> bool:
    """A `train` may also be a class, beside `bus` and `test_tube`."""
    others = [each for each in folder.folders if each not in named]
    kinds = {splits.named_by(_name(each)) for each in named}
    plain = [each for each in named if splits.is_plain(_name(each))]
    if len(kinds) > 1:
        has_tables = any(file.stem.endswith(label_table.SUFFIXES) for file in folder.files)
        if not others and (len(plain) > 1 or len({_family(each) for each in named}) == 1):
            return True
        if any(map(_holds_classes, named)) or (len(plain) > 1 and has_tables):
            return True
        return not any(map(has_pictures, others)) and len(plain) > 1
    if not others:
        # Beside loose photos, a folder such as "Driving test" is only an album.
        return len(named) == 1 and (not has_pictures(folder) or _holds_classes(named[0]))
    return "train" in kinds and (
        (
            all(map(_holds_classes, named))
            and all(
                not _holds_classes(each) or len(_subfolders(each) & _subfolders(named[0])) > 1
                for each in others
            )
        )
        or not any(map(_holds_pictures, others))
    )


def _family(folder: Folder) -> tuple[str, ...]:
    return tuple(word for word in splits.words_of(_name(folder)) if not splits.split_of_word(word))


def split_folder(folder: Folder, request: Request) -> tuple[str | None, Folder] | None:
    """The split that is taken and its folder, if this one's are splits."""
    named = [each for each in folder.folders if splits.named_by(_name(each))]
    if not named or not _are_splits(folder, named):
        return None
    split, chosen = splits.choose(named, lambda each: splits.named_by(_name(each)), request.split)
    chosen = [each for each in chosen if _holds_pictures(each)] or chosen
    chosen = [each for each in chosen if _name(each).lower() == split] or chosen
    if len(chosen) > 1:
        raise ValueError(
            f"it has several folders for the {split} split ({', '.join(map(_name, chosen))}); "
            "give the one to read"
        )
    others = [each for each in folder.folders if each not in named]
    if request.labels:  # beside whole splits, a folder with no classes has no labels to lose
        is_lone = len({splits.named_by(_name(each)) for each in named}) == 1
        others = [each for each in others if is_lone or _holds_classes(each)]
    left = [_name(each) for each in others if _holds_pictures(each)]
    if loose := sum(map(pictures.is_picture, folder.files)):
        left.append(f"the {loose:,} images beside it")
    if left:
        warn(
            f"{folder.path}: taking {_name(chosen[0])} as a split, and leaving out "
            f"{listed(left)}; to read those, give a folder that holds them alone"
        )
    return split, chosen[0]


def _holder_of_classes(folder: Folder) -> Folder:
    """Such as `images`, beside a folder of lists."""
    holding = list(filter(_holds_pictures, folder.folders))
    is_outer = len(holding) == 1 and not has_pictures(folder) and not has_pictures(holding[0])
    return _holder_of_classes(holding[0]) if is_outer else folder


def _class_of(file: File, folder: Folder) -> str:
    # macOS spells accents in file names as separate characters.
    return unicodedata.normalize("NFC", file.path.parts[len(folder.path.parts)])


def _splits_within_classes(folder: Folder, wanted: str) -> tuple[str | None, list[File]] | None:
    inner = [each for outer in folder.folders for each in outer.folders]
    if (
        not inner
        or any(map(has_pictures, folder.folders))
        or not all(splits.is_plain(_name(each)) for each in inner)
    ):
        return None
    split, chosen = splits.choose(inner, lambda each: splits.named_by(_name(each)), wanted)
    return split, [file for each in chosen for file in each.walk() if pictures.is_picture(file)]


def _report_left_out(folder: Folder, holder: Folder, photos: set[File], others: set[File]) -> None:
    """Other files count inside a class folder, or where they are of a format that is not read."""
    inside = {file for each in holder.folders for file in each.walk()}
    strays = {file for file in others if file in inside or _foreign(file)}
    if left := sorted(photos | strays, key=lambda file: file.path):
        named = (f"{file.path}, {text}" for file in left[:50] if (text := _foreign(file)))
        warn(
            f"{folder.path}: left out {len(left)} files that are not images in a class folder, "
            f"such as {next(named, left[0].path)}"
        )


def _foreign(file: File) -> str | None:
    return foreign.describe(file) if file.source is not None or file.path.exists() else None


def read(folder: Folder, split: str | None, request: Request) -> Dataset:
    """`split` is the one whose folder this is, if any."""
    everything = list(folder.walk())
    files = list(filter(pictures.is_picture, everything))
    if not files:
        for file in everything[:200]:
            if problem := _foreign(file):
                raise ValueError(f"its {file.path.name} is {problem}")
        raise ValueError("it holds no images, and no data set in a known format")
    holder = _holder_of_classes(folder)
    classed = {file for file in files if file.path.parent != holder.path}
    has_folders = len({_class_of(file, holder) for file in classed}) > 1
    within = _splits_within_classes(holder, request.split)
    split, taken = within or (split, files)
    found = Labelled(taken)
    if request.table or request.labels:
        found = label_table.read(folder, taken, split, request, has_folders)
    taken, labels = found.files, found.labels
    if labels is None and request.labels and classed and (has_folders or not found.tables):
        taken = [file for file in taken if file in classed]
        labels = np.array([_class_of(file, holder) for file in taken], str)
        if not within:
            _warn_if_splits(holder)
    if found.labels is None:
        loose_photos = set(files if within else found.files) - set(taken) - classed
        others = set(everything).difference(files, found.tables)
        _report_left_out(folder, holder, loose_photos, others)
    names = ["/".join(file.path.parts[len(folder.path.parts) :]) for file in taken]
    data = pictures.read(taken, labels, names, request)
    sources = (*data.sources, *(table.path for table in found.tables))
    return replace(data, split=split or found.split, columns=found.columns, sources=sources)


def _warn_if_splits(folder: Folder) -> None:
    inner = [_subfolders(each) for each in folder.folders]
    if (
        len(inner) > 1
        and len(set.intersection(*inner)) > 1
        and not any(map(has_pictures, folder.folders))
    ):
        warn(
            f"{folder.path}: taking {', '.join(map(_name, folder.folders[:6]))} as the classes, "
            "though they hold the same folders; if they are splits, give the one to read"
        )
