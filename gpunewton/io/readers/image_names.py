"""Finds image files by what a table calls them: a path, a URL, a file name or an id."""

from __future__ import annotations

import re
from collections import defaultdict
from urllib.parse import unquote

from ..text import tidy
from . import pictures
from .delimited import SURE
from .files import File

# Label Studio puts eight hex digits before the name of an upload, and keeps its plain characters.
_UPLOAD = re.compile(r"(?:.*/)?[0-9a-f]{8}-([^/]+)")
_CHANCE_DIGITS = 5  # a row's number or a class of up to so many may well be a file's name too


def _parts(text: str) -> list[str]:
    if "://" in text or text.startswith("/data/"):
        text = unquote(re.sub(r"\?d=", "/", text).partition("?")[0])
    return [part for part in tidy(text).replace("\\", "/").split("/") if part not in ("", ".")]


def _stem(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(pictures.SUFFIXES) else name


def _key(parts: list[str]) -> tuple[str, ...]:
    """With no ending, and a bare number spelt one way."""
    name = _stem(parts[-1]).lower().removesuffix(".0")
    return *map(str.lower, parts[:-1]), name.lstrip("0") if name.isdecimal() else name


class Index:
    def __init__(self, files: list[File]) -> None:
        # By each ending of their paths; and by that with each spelling of their names.
        self._files: dict[tuple[tuple[str, ...], str | None], list[File]] = defaultdict(list)
        self._uploads: dict[str, list[File]] = defaultdict(list)
        for file in files:
            parts = list(map(tidy, file.path.parts))
            key = _key(parts)
            for start in range(len(key)):
                for spelling in {None, parts[-1], _stem(parts[-1])}:
                    self._files[key[start:], spelling].append(file)
            self._uploads[re.sub(r"[^-\w.]", "", parts[-1].replace(" ", "_"))].append(file)

    def _match(self, cell: str) -> tuple[list[File], int]:
        """Those that share the most of its path, from the end, and then its very spelling; and the
        number of parts that they share."""
        if not (parts := _parts(cell)):
            return [], 0
        key = _key(parts)
        for start in range(len(key)):
            if files := self._files.get((key[start:], None)):
                return self._files.get((key[start:], parts[-1]), files), len(key) - start
        upload = _UPLOAD.fullmatch(parts[-1])
        return self._uploads.get(upload[1], []) if upload else [], 1

    def find(self, cell: str) -> list[File]:
        return self._match(cell)[0]

    def fit(self, cell: str) -> int:
        """A file's name is surer than a match by chance, also where that file is missing."""
        files, depth = self._match(cell)
        has_ending = _stem(cell) != cell
        if not files:
            return SURE if has_ending else 0
        is_short_number = len(cell.removesuffix(".0")) <= _CHANCE_DIGITS and cell[0].isdecimal()
        return 1 if not has_ending and (is_short_number or len(files) > 1) else SURE + depth
