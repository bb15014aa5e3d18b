import importlib.util
import os
import re
import subprocess
import sys

import pytest

from ..emulated import RUNNER
from ..processes import ROOT, calling


def needs(*packages):
    for name in packages:
        if not importlib.util.find_spec(name) and not os.environ.get("GPUNEWTON_REQUIRE_EXTRAS"):
            pytest.skip(f"{name} is not installed")


def python(*arguments):
    """What it prints."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"GPUNEWTON_TUNE": "first"},
        capture_output=True,
        text=True,
        timeout=550,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def on_the_emulator(check, *arguments):
    python(*RUNNER, *calling(check, *arguments))


def figures(report, *start):
    """The numbers in the first row of a table that begins with these cells."""
    rest = re.search(rf"(?m)^\| {' . '.join(map(re.escape, start))} \|(.*)", report)[1]
    cells = re.findall(r"(?<= )[\d.,e-]+(?=%? \|)", rest)
    return [float(each.replace(",", "")) for each in cells]
