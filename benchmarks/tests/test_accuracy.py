"""The benchmarks of accuracy, at tiny sizes."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.support.arrays import to_host

from .. import emulated
from ..accuracy import half_precision
from ..data import on_all_images
from .helpers import figures, needs, on_the_emulator, python

ABOVE_CHANCE = 25  # percent, of ten classes


@pytest.fixture(scope="module")
def clothes(tmp_path_factory):
    (X, y), (T, t) = (gn.read_dataset(DATA, split) for split in ("train", "test"))
    path = tmp_path_factory.mktemp("data") / "clothes.npz"
    np.savez(path, x_train=X[:200], y_train=y[:200], x_test=T[:100], y_test=t[:100])
    return path


def accuracy(*arguments):
    return python("-m", "benchmarks.accuracy", *arguments)


@pytest.mark.sweep
def test_solvers(clothes):
    needs("torch")
    report = accuracy("solvers", clothes, "--runs", "kfac:3", "torch:4", "batchnorm:10")
    for name in "K-FAC", "PyTorch, tuned Adam", "PyTorch, batch normalisation and tuned AdamW":
        _, score, seconds, operations = figures(report, name)
        assert score > ABOVE_CHANCE and seconds > 0 and operations > 0


@pytest.mark.sweep
def test_default(clothes):
    report = accuracy("default", *[clothes] * 3, "--jobs", "sigmoid", "--seeds", 1)
    assert min(figures(report, "sigmoid")[::3]) > ABOVE_CHANCE


@pytest.mark.sweep
def test_few_images(clothes):
    needs("sklearn")
    report = accuracy("few-images", clothes, "--images", 60, "--seeds", 1)
    assert min(figures(report, "60")) > ABOVE_CHANCE


def test_no_image_is_set_aside_under_on_all_images():
    X, y = np.random.default_rng(0).random((400, 2, 2)), np.arange(400) % 2
    model = gn.Classifier([], gn.KFAC(1), backend="numpy")
    assert model.fit(X, y).model_.record.temperature != 1
    with on_all_images():
        assert model.fit(X, y).model_.record.temperature == 1


def check_the_simulated_rounding():
    # It has no ReLU, where the least rounding could switch a unit on or off.
    linear = gn.Conv(64, 3, relu=False)
    net = gn.Network((6, 5, 8), [linear, gn.Residual([linear], relu=False), gn.Dense(3)])
    card = gn.backends.select("cuda", "float32")
    card.precision = "auto"

    def weight_gradients(backend, X):
        f = gn.Objective(net, X, np.arange(len(X)) % 3, "squared", np.inf, backend)
        return [weight for weight, _ in net.unpack(to_host(f.value_and_gradient(net.init(0))[1]))]

    for scale in 1e-12, 1, 1e9:
        X = scale * np.random.default_rng(0).standard_normal((5, *net.input_shape))
        found, exact = weight_gradients(card, X), weight_gradients("numpy", X)
        with half_precision.rounding():
            simulated = weight_gradients("numpy", X)
        for ours, theirs, right in zip(found, simulated, exact, strict=True):
            # Another order of a sum may tip a later rounding, so the two are not equal.
            assert np.abs(ours - theirs).mean() < np.abs(theirs - right).mean() / 4
    assert emulated.machine().kernels["tensor_input_gradient"]


@pytest.mark.sweep
def test_half_precision_rounds_as_the_tensor_cores_do(emulator):
    on_the_emulator(check_the_simulated_rounding)


@pytest.mark.thorough
def test_airnet(clothes):
    needs("torch")
    report = accuracy("airnet", clothes, "--tools", "kfac", "muon", "--epochs", 6, "--batch", 32)
    for name in "kfac", "muon":
        assert figures(report, name)[0] > ABOVE_CHANCE
