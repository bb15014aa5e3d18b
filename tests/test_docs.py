"""Runs the examples in the docstrings and the manual, and follows the manual's links."""

import doctest
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.cli import main
from gpunewton.cli.demo import DATA
from gpunewton.io.network_file import read_network
from tests.helpers import ROOT, bars, from_the_hub, optional
from tests.io.writers import image_folder

README = ROOT / "README.md"
PHOTO_TUTORIAL = ROOT / "docs" / "tutorial-photos.md"
TORCH_TUTORIAL = ROOT / "docs" / "tutorial-pytorch.md"
WALKS = [README, PHOTO_TUTORIAL, TORCH_TUTORIAL]
PAGES = [
    README,
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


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


def run_examples(page):
    """Its Python, its network files and its blocks of `sh`, but not those of `console`."""
    names = {}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            exec(text, names)
        elif language in ("matlab", "json"):
            Path("net").write_text(text)
            assert read_network("net").classes == 10
        elif language == "sh":
            for line in re.findall(r"^(?:\.venv/bin/)?gpunewton ([^>#\n]*)", text, re.M):
                assert main(shlex.split(line)) == 0
    if "model" in names:
        assert np.isfinite(names["model"].theta_).all()
    return names


@pytest.fixture
def demo_images(tmp_path, monkeypatch):
    """A few of them, where the pages look for the demo's file and for a user's photos."""
    monkeypatch.chdir(tmp_path)
    X, y = gn.read_dataset(DATA, "train")
    T, t = gn.read_dataset(DATA, "test")
    fewer = DATA.relative_to(ROOT)
    fewer.parent.mkdir(parents=True)
    np.savez(fewer, x_train=X[:200], y_train=y[:200], x_test=T[:100], y_test=t[:100])
    return X[..., 0], y


@pytest.mark.parametrize("page", sorted({*PAGES} - {*WALKS}), ids=lambda page: page.name)
@pytest.mark.sweep_with(ROOT / "docs" / "gpu.md")
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = bars(15)
    image_folder(Path("photos"), X, y)
    gn.Classifier([], gn.Newton(0), backend="numpy").fit(X, y).save("model.safetensors")
    if page.name == "integrations.md":
        optional("torch"), optional("onnx")
    run_examples(page)


@pytest.mark.sweep
@pytest.mark.parametrize("page", [README, PHOTO_TUTORIAL], ids=lambda page: page.name)
def test_from_a_folder_of_photos_to_their_labels(page, demo_images, capsys):
    from_the_hub("resnet18")
    X, y = demo_images
    trousers, bags = np.flatnonzero(y == 1), np.flatnonzero(y == 8)
    for folder, part in ("photos", slice(12)), ("held-out", slice(12, 16)):
        rows = np.concatenate([trousers[part], bags[part]])
        image_folder(Path(folder), X[rows], np.where(y[rows] == 1, "trousers", "bag"))
    Path("new-photos").mkdir()
    Image.fromarray(X[trousers[-1]]).save("new-photos/one.png")
    run_examples(page)
    assert "one.png,trousers" in capsys.readouterr().out


@pytest.mark.sweep
def test_from_a_module_to_its_curvature_and_back(demo_images):
    optional("torch"), optional("matplotlib")
    names = run_examples(TORCH_TUTORIAL)
    assert names["test_accuracy"]() > 0.5
    assert Path("spectrum.png").exists()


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
