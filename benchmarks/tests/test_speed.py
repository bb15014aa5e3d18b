"""The benchmarks of speed, at tiny sizes, and the sums in their tables."""

from collections import Counter
from functools import partial

import pytest

import gpunewton as gn

from ..problems import random_images
from ..processes import ROOT
from ..speed import versus
from ..tables import figure
from .helpers import figures, needs, python


def speed(*arguments):
    return python("-m", "benchmarks.speed", *arguments)


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.4937, "0.494"), (0.0012, "0.00120"), (9.996, "10.0"), (44_512.0, "44,500"), (0.0, "0")],
)
def test_figures_have_three_significant_digits(value, text):
    assert figure(value) == text


def test_the_table_has_the_product_with_and_without_its_jacobian(capsys):
    ours = {"free": 4.0, "stored": 1.0, "jacobian": 20.0}
    times = {(versus.OURS, job): seconds for job, seconds in ours.items()}
    times |= {(versus.PLAIN, "product"): 12.0, ("other", "product"): 6.0}
    versus.Table((versus.PLAIN, "other"), 1.0, cg_steps=10).show("net", times)
    table = capsys.readouterr().out
    assert figures(table, "net", "product, with no stored Jacobian") == [12, 6, 4, 3, 1.5]
    assert figures(table, "net", "product, with a stored Jacobian") == [12, 6, 1, 12, 6]
    assert figures(table, "net", "building that Jacobian") == [20]
    shared = figures(table, "net", "product, with the building shared by 10 CG steps")
    assert shared == [12, 6, 3, 4, 2]


def test_our_jobs_run_only_beside_a_peer_that_does_the_same():
    runs = Counter()
    ours = {job: partial(runs.update, [job]) for job in ("loss", "gradient", "jacobian")}
    ways = [versus.Way(versus.PLAIN, {job: lambda: None}, 1) for job in ("loss", "loss", "product")]
    versus.measure(versus.Way(versus.OURS, ours, 1), ways, rounds=2)
    assert runs == {"loss": 6, "jacobian": 3}  # with a first run that is not timed


@pytest.mark.sweep
def test_the_peer_by_hand_computes_our_product_on_a_resnet():
    needs("torch")
    from ..peers.by_hand import check_agreement

    check_agreement(gn.Network.preset("resnet18", (40, 40, 3)), "cpu")


@pytest.mark.sweep
def test_peers():
    needs("torch")
    report = speed("peers", "--plain", "--case", "cnn3", 28, 28, 1, "--images", 20, "--rounds", 1)
    for job in "loss", "gradient", "product, with no stored Jacobian":
        theirs, ours, ratio = figures(report, "cnn3, 28x28x1", job)
        assert ratio == pytest.approx(theirs / ours, rel=0.02, abs=0.06)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["mobilenet_v3_small", pytest.param("convnext_tiny", marks=pytest.mark.thorough)]
)
def test_the_folded_peer_computes_what_the_import_does(name):
    needs("torch", "torchvision")
    from ..peers.by_autograd import AutogradPeer
    from ..peers.vision import random_module

    module, X = random_module(name, 64), random_images((64, 64, 3), 2)
    peer = AutogradPeer(module, "cpu")
    net, theta = gn.from_torch(module, X.shape[1:])
    peer.check_outputs(net, theta, X, "numpy")
    peer.check_product(net, X, "numpy")
    assert not [each for each in peer._named if "layer_scale" in each]
    assert not [each for each in peer._module.buffers() if each.ndim]  # no statistics are left
    assert [list(way) for way in peer.ways(X, products=False)] == [["loss", "gradient"]]


@pytest.mark.sweep
def test_normalised():
    report = speed("normalised", "airnet-narrow", "--batch", 16, "--rounds", 2)
    cells = report.splitlines()[-1].strip("| ").split(" | ")
    norms, gelu, pool, together = (float(each.removesuffix("%")) for each in cells[2:])
    assert norms > pool and together == pytest.approx(norms + gelu + pool, abs=0.2)


@pytest.mark.sweep
def test_checkout():
    report = speed("checkout", ROOT, "--cases", "cnn3", "--pairs", 1, "--rounds", 1)
    for job in "value", "product, with a stored Jacobian", "a K-FAC step":
        there, here, ratio, _ = figures(report, "cnn3", job)
        assert ratio == pytest.approx(here / there, rel=0.02)


@pytest.mark.sweep
def test_hessian():
    needs("torch")
    report = speed("hessian", "--nets", "cnn3", "--images", 8, "--rounds", 1)
    backward, func, ours, ratio, _, difference = figures(report, "cnn3")
    assert ratio == pytest.approx(min(backward, func) / ours, rel=0.02, abs=0.06)
    assert difference < 1e-4
