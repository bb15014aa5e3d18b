"""Runs the examples in the docstrings and the manual, compares their output with what the manual
shows, and follows its links."""

import ast
import contextlib
import csv
import doctest
import inspect
import io
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli import main
from gpunewton.io.network_file import read_network_file
from tests.helpers import ROOT, from_the_hub, optional
from tests.manual import stand_ins
from tests.manual.pages import PAGES, SHELLS, assert_shows, blocks, commands
from tests.tiny_efficientnet import stand_in_for_auto


class Needs(NamedTuple):
    """Of a page's examples."""

    data: tuple[Callable[[], None], ...] = (stand_ins.photos_of_bars,)
    packages: tuple[str, ...] = ()
    downloads: bool = False  # the real pretrained network; without it a tiny network stands in
    is_slow: bool = False


NEEDS = {
    "README.md": Needs(
        (stand_ins.demo_file, stand_ins.photos_of_bars, stand_ins.photos_with_tables)
    ),
    "distributed.md": Needs(packages=("mpi4py",), is_slow=True),
    "gpu.md": Needs(is_slow=True),
    "integrations.md": Needs(packages=("sklearn", "torch", "onnx")),
    "performance.md": Needs((stand_ins.mnist,), is_slow=True),
    "photos.md": Needs((stand_ins.photos_of_bars, stand_ins.photos_with_tables)),
    "solvers.md": Needs((stand_ins.photos_of_bars, stand_ins.mnist)),
    "tutorial-photos.md": Needs(
        (stand_ins.photos_of_materials,), ("onnx",), downloads=True, is_slow=True
    ),
    "tutorial-pytorch.md": Needs((stand_ins.demo_file,), ("torch", "matplotlib"), is_slow=True),
}
# Their commands take many minutes, and so are only parsed here. benchmarks/tests/ runs tiny forms.
ONLY_PARSED = {"gpu-model.md", "gpu-report.md"}
# What depends on the data or the machine, in the output that a page shows.
MATERIAL = f"(?:{'|'.join(stand_ins.MATERIALS)})"
VARYING = "|".join(
    [
        r"\d+ of \d+ images (?:is|are)",
        r"\d+(?:,\d{3})* (?:images|photos|epochs?|iterations?)\b",
        r"epoch \d+ of \d+",
        r"(?:cpu|cuda) backend|on the CPU|on a GPU",
        rf"\b{MATERIAL}\d*\b",
    ]
)
# For the words that stand for a value, in a line of usage.
PLACEHOLDERS = {"NAME": "A100", "N": "1"}


@pytest.mark.parametrize(
    "module",
    [
        gn.nn.network,
        gn.engine.objective,
        gn.estimators.classifier,
        gn.estimators.regressor,
        gn.support.profiling,
        gn.solvers.newton,
        gn.solvers.batch_newton,
        gn.nn.losses,
        gn.curvature.audit,
        gn.curvature.influence,
        gn.curvature.laplace,
    ],
)
def test_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0 and failed == 0


def through_python(words):
    return ["python", "-m", *words] if words[0] == "gpunewton" else words


def run_command(words):
    """Returns whether it is one that runs here."""
    if words[0] == "mpiexec":
        programs = Path(sys.executable).parent
        place = words.index("gpunewton")
        command = [programs / words[0], *words[1:place], sys.executable, "-m", *words[place:]]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True, timeout=300)
        return True
    words = through_python(words)
    if words[:3] != ["python", "-m", "gpunewton"]:
        return False
    assert main(words[3:]) == 0, words
    return True


def check_calls(code):
    """Of Python that cannot run here: each call of the package must fit its signature."""
    calls = [each for each in ast.walk(ast.parse(code)) if isinstance(each, ast.Call)]
    ours = [call for call in calls if re.fullmatch(r"gn\.\w+", ast.unparse(call.func))]
    assert ours
    for call in ours:
        keywords = {keyword.arg: None for keyword in call.keywords}
        inspect.signature(getattr(gn, call.func.attr)).bind(*call.args, **keywords)


def run_block(block, names, needs):
    """Returns whether anything ran."""
    if block.language == "python":
        exec(block.text, names)
        return True
    if block.language == "py":
        check_calls(block.text)
        return False
    if block.language in ("matlab", "json"):
        Path("net").write_text(block.text)
        assert read_network_file("net").network.classes == 10
        return True
    if block.language == "csv":
        assert len({len(row) for row in csv.reader(block.text.splitlines())}) == 1
        return False
    assert block.language in SHELLS, f"no test knows a block of {block.language!r}"
    swaps = {} if needs.downloads else {"resnet18": stand_ins.PRETRAINED}
    ran = [run_command([swaps.get(word, word) for word in words]) for words in commands(block)]
    return any(ran)


def run_examples(page, needs):
    """A block of `text` shows what the block before it prints. Returns the names that the Python
    left, and all that was printed."""
    names, outputs = {}, []
    has_run = False
    for block in blocks(page):
        if block.language == "text":
            assert_shows(block.text, outputs[-1], VARYING)
            continue
        output = io.StringIO()
        try:
            with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
                has_run |= run_block(block, names, needs)
        finally:
            print(output.getvalue())  # for the report of a failure
        outputs.append(output.getvalue())
    assert has_run, "nothing on this page runs"
    return names, "".join(outputs)


def with_examples():
    for page in PAGES:
        if blocks(page) and page.name not in ONLY_PARSED:
            needs = NEEDS.get(page.name, Needs())
            marks = [pytest.mark.sweep] if needs.is_slow else []
            yield pytest.param(page, needs, id=page.name, marks=marks)


@pytest.mark.parametrize(("page", "needs"), list(with_examples()))
def test_examples(page, needs, tmp_path, monkeypatch):
    for package in needs.packages:
        optional(package)
    if needs.downloads:
        from_the_hub("auto")
        monkeypatch.delenv("GPUNEWTON_FEATURE_CACHE")
        monkeypatch.setattr("gpunewton.estimators.feature_cache.cache_folder", lambda: tmp_path)
    else:
        stand_in_for_auto(monkeypatch, tmp_path / "hub")
    monkeypatch.chdir(tmp_path)
    for write in needs.data:
        write()
    names, printed = run_examples(page, needs)
    if "model" in names:
        assert np.isfinite(names["model"].theta_).all()
    if needs.downloads:
        labelled = re.findall(r"(?m)^([a-z]+)12\.jpg,([a-z]+)", printed)
        assert sum(name == label for name, label in labelled) >= 4
    if "resnet" in names:
        assert names["model"].score(names["test"]) > 0.5
        assert Path("spectrum.png").exists() and Path("influence.png").exists()


def all_commands():
    found = (block for page in PAGES for block in blocks(page) if block.language in SHELLS)
    return [through_python(words) for block in found for words in commands(block)]


def is_ours(words):
    return words[:2] == ["python", "-m"] and words[2] != "pip"


@pytest.mark.sweep
def test_each_command_of_ours_passes_its_own_parser():
    optional("torch")  # which some of the benchmarks import first
    ours = [words[2:] for words in all_commands() if is_ours(words)]
    given = [[PLACEHOLDERS.get(word, word) for word in words] for words in ours]
    program = [sys.executable, "-m", "tests.manual.parse_only"]
    answer = subprocess.check_output(program, input=json.dumps(given), cwd=ROOT, text=True)
    complaints = zip(map(" ".join, ours), json.loads(answer), strict=True)
    assert not {command: said for command, said in complaints if said}
    assert {"gpunewton", "benchmarks.speed", "benchmarks.accuracy"} <= {own[0] for own in ours}


def test_the_other_commands_name_what_there_is():
    makefile = (ROOT / "Makefile").read_text()
    for program, *words in (each for each in all_commands() if not is_ours(each)):
        if program == "make":
            target, *variables = words
            assert re.search(rf"(?m)^{target}:", makefile), target
            assert all(f"$({each.partition('=')[0]})" in makefile for each in variables), words
        elif "pip" not in (program, *words[:2]) and program != "mpiexec":
            assert (ROOT / program).is_file(), program


@pytest.mark.parametrize(
    ("printed", "is_shown"),
    [
        ("total 18,378\nnoise\nloss: 12.50 of 3 images", True),
        ("total 18,379\nloss: 0.25 of 9 images", False),
        ("total 18,378\nloss: nan of 9 images", False),
        ("total 18,378\nloss: 0.25 of 9 rows", False),
        ("loss: 0.25 of 9 images\ntotal 18,378", False),
    ],
)
def test_only_measurements_may_differ_from_what_is_shown(printed, is_shown):
    with contextlib.nullcontext() if is_shown else pytest.raises(AssertionError):
        assert_shows("total 18,378\nloss: 0.25 of 9 images", printed, VARYING)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_documented_solver_defaults_are_the_real_ones():
    rows = re.findall(r"^\| `(\w+)` \| `(\w+=.*)` \|", (ROOT / "docs/api.md").read_text(), re.M)
    assert len(rows) == len(gn.solvers.SOLVERS)
    for name, settings in rows:
        assert eval(f"dict({settings.replace('*, ', '')})") == getattr(gn, name)().get_params()
