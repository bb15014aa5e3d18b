"""Shows and logs a run as it goes."""

from __future__ import annotations

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..solvers.base import Iteration


class Progress:
    """A line an iteration, and on a terminal a bar with the time left below them."""

    def __init__(self, total: int, done: int = 0) -> None:
        self._bar: Any = None
        if sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}, {remaining} left]"
            self._bar = tqdm(
                total=total,
                initial=done,
                file=sys.stderr,
                leave=False,
                bar_format=layout,
                mininterval=0,
            )

    def show(self, record: Iteration) -> None:
        if self._bar is None:
            print(record, file=sys.stderr, flush=True)
        else:
            self._bar.write(str(record), file=sys.stderr)
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def write_log(path: Path, records: list[Iteration], mode: str) -> None:
    try:
        with path.open(mode) as file:
            file.writelines(json.dumps(asdict(record)) + "\n" for record in records)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
