"""A kernel's file leads to its launcher, its reference and its test."""

import re

import pytest

from tests.helpers import ROOT

FILES = sorted([*ROOT.glob("kernels/cpu/*.c"), *ROOT.glob("kernels/cuda/*.cu")])
WITHOUT_REFERENCE = "peak.c", "runner.c"  # they compute nothing of the method


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_its_header_names_files_that_exist(file):
    header = file.read_text().partition("\n\n")[0]
    named = dict(re.findall(r"(Launcher|Reference|Test): ([\w/]+\.py)", header))
    assert (ROOT / "gpunewton" / named["Launcher"]).is_file()
    assert (ROOT / named["Test"]).is_file()
    assert file.name in WITHOUT_REFERENCE or (ROOT / "gpunewton" / named["Reference"]).is_file()
