"""The report for a real card: in its tiny form, and how it goes on past a failure."""

import importlib.metadata
import os
import re
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn

from ..gpu_report import plan
from ..gpu_report.running import Part, Step, run_part
from ..problems import random_images
from ..processes import ROOT
from .helpers import figures, needs

# A machine with a card need not have these, nor gpunewton itself installed.
LACKING = "gpunewton", "imagecodecs", "mpich", "pillow-heif", "ziglang"
FAKE_NCU = """#!/bin/sh
while [ "$1" != --kernel-name ]; do shift; done
echo "profiled $2"
shift 2
[ -e "$0.ran" ] || { touch "$0.ran"; exec "$@"; }
"""


@pytest.fixture(scope="module")
def bare_python(tmp_path_factory):
    """Of an environment with links to all our packages but those."""
    folder = tmp_path_factory.mktemp("bare")
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    owned = (each.files for each in importlib.metadata.distributions() if is_lacking(each))
    left_out = {file.parts[0] for files in owned for file in files}
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if entry.name not in left_out:
            (packages / entry.name).symlink_to(entry)
    (folder / "bin/ncu").write_text(FAKE_NCU)
    (folder / "bin/ncu").chmod(0o755)
    return folder / "bin/python"


def is_lacking(distribution):
    return distribution.name.replace("_", "-") in LACKING


def tiny_report(python, part, folder):
    needs("torch")
    path = os.pathsep.join([str(python.parent), os.defpath])
    environment = {name: value for name, value in os.environ.items() if "PYTEST" not in name}
    environment.pop("GPUNEWTON_REQUIRE_EXTRAS", None)
    command = python, "-m", "benchmarks.gpu_report", folder, "--part", part, "--emulated"
    done = subprocess.run(
        [*command, "--seconds", "1500"],  # the emulator's compiler is slow
        cwd=ROOT,
        env=environment | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert subprocess.run([python, "-c", "import imagecodecs"], capture_output=True).returncode
    return (folder / f"{part}.md").read_text("utf-8")


@pytest.mark.sweep
@pytest.mark.timeout(1600)
def test_is_it_right(emulator, bare_python, tmp_path):
    report = tiny_report(bare_python, "right", tmp_path)
    assert "imagecodecs is missing" in report and "cuda   works" in report
    assert re.search(r"\d+ passed, \d+ skipped", report) and report.count("test accuracy") == 2
    for solver in ("newton", "kfac"):
        error, _, replays, _ = figures(report, solver, "2")
        assert error < 1e-8 and replays > 0
    assert max(figures(report, "19", "4x3x4")) < 1e-4
    launched = re.search("launched (.*)", report)[1]
    assert "gathered_respond" in launched and "im2col" not in launched


@pytest.mark.thorough
@pytest.mark.timeout(1600)
def test_how_fast_is_it(emulator, bare_python, tmp_path):
    report = tiny_report(bare_python, "fast", tmp_path)
    (ours,) = figures(report, "product", "gpunewton")
    theirs, ratio = figures(report, "product", "PyTorch, compiled, batches of 2")
    assert ratio == pytest.approx(theirs / ours, rel=0.02)
    assert len(figures(report, "PyTorch, compiled")) == 3
    assert len(figures(report, "PyTorch's norms, compiled")) == 4
    assert len(figures(report, "airnet", "PyTorch, AdamW")) == 3
    assert "NO GRAPH" not in report and "| newton | 4 | max_iter |" in report


@pytest.mark.thorough
@pytest.mark.timeout(1600)
def test_why(emulator, bare_python, tmp_path):
    report = tiny_report(bare_python, "why", tmp_path)
    assert report.count("| running the frozen layers |") == 2 and report.count("profiled ") == 4
    *_, built, replayed, given_up = figures(report, "kfac")
    assert replayed > built > given_up == 0
    assert len(figures(report, "PyTorch, compiled")) == 2


def test_pytorchs_airnet_is_ours():
    needs("torch")
    import torch

    from ..gpu_report.torch_airnet import airnet

    net, X = gn.Network.preset("airnet-narrow", (17, 16, 3)), random_images((17, 16, 3), 16)
    module = airnet(net, X, "cpu")
    theta = net.init(0)
    layers = [each for each in module.modules() if getattr(each, "weight", None) is not None]
    for node, layer in zip(net.weighted, layers, strict=True):
        weight = layer.weight.detach()
        own = net.layout.values(node.uses["weight"], theta)
        own[:] = (weight.movedim(1, 3) if weight.ndim == 4 else weight).flatten()
        if layer.bias is not None:
            net.layout.values(node.uses["bias"], theta)[:] = layer.bias.detach()
    expected = module(torch.tensor(X).movedim(3, 1)).detach().numpy()
    np.testing.assert_allclose(net.in_training().plain_outputs(theta, X), expected, atol=1e-4)


def python_step(title, code):
    return Step(title, [sys.executable, "-u", "-c", code])


@pytest.mark.parametrize(("side_by_side", "seconds"), [(1, 20), (3, 5)])
def test_a_part_goes_on_past_failures_and_keeps_what_they_printed(tmp_path, side_by_side, seconds):
    steps = [
        python_step("hangs", "import time; print('begun'); time.sleep(600)"),
        python_step("crashes", "print('so far'); 1 / 0"),
        Step("is absent", [str(tmp_path / "no such tool")]),
        Step("is left out", [], left_out_because="there is no need"),
        python_step("works", "print('all well')"),
    ]
    failed = run_part(Part("A part", steps, {}, side_by_side), tmp_path / "part", seconds)
    assert failed == ["hangs", "crashes", "is absent"]
    report = (tmp_path / "part.md").read_text()
    said = (
        "so far",
        "ZeroDivisionError",
        "begun",
        "was stopped",
        "did not start",
        "no need",
        "all well",
    )
    assert all(each in report for each in said)


def test_on_a_card_the_sanitizer_runs_where_it_is_installed(tmp_path, monkeypatch):
    def sanitizers():
        steps = plan.right(plan.Setting(False, None, tmp_path)).steps
        return [each.left_out_because for each in steps if each.command[0] == "compute-sanitizer"]

    monkeypatch.setenv("PATH", str(tmp_path))
    assert sanitizers() == ["compute-sanitizer is not on the PATH"] * 2
    (tmp_path / "compute-sanitizer").touch(0o755)
    assert sanitizers() == [None, None]
