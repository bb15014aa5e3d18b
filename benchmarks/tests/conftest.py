import os
import subprocess
import sys

import pytest

from ..emulated import RUNNER
from ..processes import ROOT

os.environ["GPUNEWTON_FEATURE_CACHE"] = "off"  # which would be the user's own


@pytest.fixture(scope="session")
def emulator():
    """For tests that start processes on the emulated GPU."""
    command = [sys.executable, *RUNNER, "-c", "pass"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if "the emulator needs" in done.stderr and not os.environ.get("GPUNEWTON_REQUIRE_EXTRAS"):
        pytest.skip(done.stderr.splitlines()[-1])
    assert done.returncode == 0, done.stderr
