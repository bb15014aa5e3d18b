"""Runs work in a process of its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def printed_json(*arguments: object, launcher: Sequence[object] = (), **environment: str) -> Any:
    """The last line that Python prints, given these arguments."""
    command = [*map(str, launcher), sys.executable, *map(str, arguments)]
    output = subprocess.check_output(command, env=os.environ | environment)
    return json.loads(output.splitlines()[-1])


def calling(function: Callable[..., object], *arguments: object) -> list[str]:
    """Python's arguments that call a module's function. Its own arguments must be literals."""
    module = function.__module__
    return ["-c", f"import {module}; {module}.{function.__name__}(*{arguments!r})"]
