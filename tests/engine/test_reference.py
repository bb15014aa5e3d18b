"""Against the plain oracle, and against the authors' own code; see tests/reference/."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.io.network_file import build_network
from tests import oracle
from tests.helpers import NET, ROOT, SHARED, SMALL_RESIDUAL, TOLERANCE, assert_close

NAMES = "backtracking", "oblong_strided", "pooled", "ragged_pool"
FILES = [ROOT / "tests" / "reference" / f"{name}.npz" for name in NAMES]


@cache
def _case(source):
    if not isinstance(source, Path):
        return oracle.case({"chain": NET, "residual": SMALL_RESIDUAL}[source])
    found = dict(np.load(source))
    return found | {"net": build_network(json.loads(str(found["network"])))}


@pytest.fixture(
    params=["chain", "residual", *FILES], ids=lambda source: getattr(source, "stem", source)
)
def case(request):
    return _case(request.param)


def objective(case, loss, backend, dtype):
    return gn.Objective(case["net"], case["X"], case["y"], loss, float(case["C"]), backend, dtype)


@pytest.mark.parametrize("file", FILES, ids=lambda path: path.stem)
def test_the_oracle_agrees_with_the_authors(file):
    case = _case(file)
    point = case["net"], case["theta"], case["X"].reshape(-1, *case["net"].input_shape)
    assert_close(oracle.outputs(*point), case["outputs"], 1e-12)
    assert_close(oracle.tangent(*point, case["v"]), case["jv"], 1e-12)


@pytest.mark.sweep_with("cuda", "float32")
@pytest.mark.sweep_with("cuda", "residual")
def test_values_and_products(case, backend, dtype):
    theta, v, tolerance = case["theta"], case["v"], TOLERANCE[dtype]
    for loss, prefix in (("squared", ""), ("cross_entropy", "cross_entropy_")):
        f = objective(case, loss, backend, dtype)
        value, gradient = f.value_and_gradient(theta)
        assert value == f.value(theta)
        assert_close(value, case[prefix + "value"], tolerance)
        assert_close(gradient, case[prefix + "gradient"], tolerance)
        assert_close(f.outputs(theta), case["outputs"], tolerance)
        for kind in ("stored", "free"):
            G = f.gauss_newton(theta, jacobian=kind)
            assert_close(G.jvp(v), case["jv"], tolerance)
            assert_close(G @ v, case[prefix + "gv"], tolerance)


@pytest.mark.parametrize("kind", ["stored", "free"])
def test_newton_step_for_step(case, backend, kind):
    solver = gn.Newton(6, 1.0, 8, float(case["newton_initial_damping"]), jacobian=kind)
    result = solver.minimize(objective(case, "squared", backend, "float64"), case["theta"])
    history = result.history
    assert [record.step_size for record in history] == case["newton_step_sizes"].tolist()
    assert [record.cg_iterations for record in history] == case["newton_cg_iterations"].tolist()
    assert_close(
        [record.damping for record in history[1:]], case["newton_next_damping"][:-1], 1e-12
    )
    # The reference's own rounding moves its end point by up to 1e-6.
    assert_close([record.value for record in history], case["newton_values"], 1e-6)
    assert_close(result.theta, case["newton_theta"], 1e-6)


@pytest.mark.skipif(not (SHARED / "data").exists(), reason="../shared/data is absent")
def test_simplenn_demo_images_are_mnist_images():
    demo = gn.read_dataset(SHARED / "data/simplenn/mnist-demo.mat", shape=(28, 28, 1))
    mnist = gn.read_dataset(SHARED / "data/mnist")
    assert (demo.X.shape, mnist.X.shape) == ((2000, 28, 28, 1), (60000, 28, 28, 1))
    labels = {(image > 0).tobytes(): label for image, label in zip(*mnist, strict=True)}
    found = [labels[(image > 0).tobytes()] for image in demo.X]
    assert len(set(zip(found, demo.y, strict=True))) == 10
