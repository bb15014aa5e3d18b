"""Keeps a command from writing over a file that it reads."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path

from ..io import model_file
from .options import UsageError


def _identity(path: Path) -> object:
    """The same through links, and on disks that ignore case."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino


def _is_earlier_output(option: str, path: Path, folder: Path) -> bool:
    if option == "--plot":  # among the classes' folders, it would be taken for data
        return path.resolve().parent == folder.resolve() and b"atplotlib" in path.read_bytes()
    if option == "--report":
        with path.open("rb") as page:
            return b'<meta name="generator" content="gpunewton">' in page.read(200)
    if option == "--log":
        try:
            with path.open() as file:
                return "gradient_norm" in json.loads(file.readline(10_000))
        except (ValueError, TypeError):
            return False
    return model_file.is_model(path)


def protect(outputs: dict[str, Path | None], inputs: Iterable[object]) -> None:
    """Refuses an output that is an input, another output, or any other file in an input folder."""
    written = {
        option: path
        for option, path in outputs.items()
        if path and (path.is_file() or not path.exists())  # a device or a pipe loses nothing
    }
    read = [path for path in inputs if isinstance(path, Path)]
    taken = set(map(_identity, read))
    for option, path in written.items():
        if _identity(path) in taken:
            raise UsageError(f"{option} {path} would overwrite another of the command's files")
        taken.add(_identity(path))
        if not path.exists() or path.stat().st_size == 0:
            continue
        above = {
            _identity(parent) for own in (path.absolute(), path.resolve()) for parent in own.parents
        }
        folder = next((each for each in read if _identity(each) in above), None)
        if folder and not _is_earlier_output(option, path, folder):
            raise UsageError(f"{option} {path} would overwrite a file of the data set {folder}")
