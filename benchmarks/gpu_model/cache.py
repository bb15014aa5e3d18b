"""Keeps what takes long to make from run to run: the replay's library, and each launch's replay."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path

from ..processes import ROOT

_FOLDER = ROOT / ".replay_cache"


def kept(recipe: object, make: Callable[[Path], object]) -> Path:
    """The file that `make` writes, which it is asked for once for each recipe."""
    path = _FOLDER / hashlib.sha256(repr(recipe).encode()).hexdigest()
    if not path.exists():
        _FOLDER.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_FOLDER) as work:
            make(new := Path(work, "new"))
            new.replace(path)
    return path
