"""The objective against its definition: plain loops, finite differences and dense matrices."""

import numpy as np
import pytest
import scipy.sparse.linalg

import gpunewton as gn
from gpunewton.engine import memory
from gpunewton.nn.losses import CHOICES, LOSSES, softmax
from gpunewton.support.arrays import to_host
from tests.engine.measuring import differences, generic_point
from tests.helpers import NET, SHAPE, assert_close, problem

ODD = gn.Network(
    (9, 12, 2),
    [gn.Conv(3, 2, pool=2), gn.Conv(2, 3, stride=2, padding=2), gn.Dense(4), gn.Dense(3)],
)


def outputs_by_loops(net, theta, image):
    for layer, (weights, bias) in zip(net.layers, net.unpack(theta), strict=True):
        if isinstance(layer, gn.Dense):
            outputs = weights @ image.ravel() + bias
            image = np.maximum(outputs, 0)
            continue
        size, stride, pool = layer.size, layer.stride, layer.pool
        pads = ((size - 1) // 2, size // 2) if layer.padding == "same" else (layer.padding,) * 2
        image = np.pad(image, (pads, pads, (0, 0)))
        rows, columns = (range(0, side - size + 1, stride) for side in image.shape[:2])
        s = np.array(
            [
                [(weights * image[y : y + size, x : x + size]).sum((1, 2, 3)) for x in columns]
                for y in rows
            ]
        )
        s = np.maximum(s + bias, 0)
        rows, columns = (range(0, side - pool + 1, pool) for side in s.shape[:2])
        image = np.array(
            [[s[y : y + pool, x : x + pool].max((0, 1)) for x in columns] for y in rows]
        )
    return outputs


def test_value_is_the_definition():
    X, y, theta = (
        np.random.default_rng(0).standard_normal((4, 9, 12, 2)),
        [0, 2, 1, 2],
        generic_point(ODD),
    )
    outputs = np.array([outputs_by_loops(ODD, theta, image) for image in X])
    penalty = theta @ theta / (2 * 0.5 * 4)
    expected = {
        "squared": ((outputs - np.eye(3)[y]) ** 2).sum() / 4,
        "cross_entropy": (np.log(np.exp(outputs).sum(1)) - outputs[range(4), y]).mean(),
    }
    for loss, mean in expected.items():
        f = gn.Objective(ODD, X, y, loss, 0.5, "numpy", "float64")
        assert_close(f.outputs(theta), outputs, 1e-13)
        assert f.value(theta) == pytest.approx(mean + penalty, rel=1e-13)
        assert gn.Objective(ODD, X, y, loss, np.inf, "numpy", "float64").value(
            theta
        ) == pytest.approx(mean)


@pytest.mark.parametrize("loss", CHOICES)
def test_gradient_matches_finite_differences(backend, loss):
    theta = generic_point(NET)
    expected = differences(problem(loss=loss).value, theta)
    assert_close(problem(backend, loss=loss).value_and_gradient(theta)[1], expected, 1e-7)


@pytest.mark.parametrize("loss", CHOICES)
def test_products_match_the_dense_matrix(backend, loss):
    theta, sample, plain = generic_point(NET), [7, 2, 2, 11], problem(loss=loss)
    J = differences(plain.outputs, theta)[sample]
    shares = softmax(plain.outputs(theta)[sample])
    B = [2 * np.eye(3) if loss == "squared" else np.diag(p) - np.outer(p, p) for p in shares]
    dense = np.eye(NET.size) / 12 + np.einsum("ika,ikl,ilb->ab", J, B, J) / len(sample)
    v, u = NET.init(1), np.random.default_rng(2).standard_normal((4, 3))
    for kind in ("stored", "free"):
        G = problem(backend, loss=loss).gauss_newton(theta, sample, kind)
        assert_close(G.jvp(v), J @ v, 1e-7)
        assert_close(G.vjp(u), np.einsum("ika,ik->a", J, u), 1e-7)
        for _ in range(2):
            assert_close(G @ v, dense @ v, 1e-7)


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_curvature_root_squares_to_the_curvature(loss):
    outputs = np.tile([0.3, -1.0, 2.0], (3, 1))
    root = loss.curvature_root(outputs, None, np.eye(3)).T
    assert_close(root @ root.T, loss.curvature(outputs, None, np.eye(3)), 1e-14)


def test_cross_entropy_survives_huge_outputs(backend):
    value, gradient = problem(backend, "float32", loss="cross_entropy").value_and_gradient(
        30 * NET.init()
    )
    assert value > 1e3 and np.isfinite(value) and np.isfinite(to_host(gradient)).all()


@pytest.mark.parametrize("keep", ["patches", "inputs", "nothing"])
def test_chunks_and_layouts_do_not_change_results(backend, keep, monkeypatch):
    theta, v, whole = generic_point(NET), NET.init(1), problem()
    expected = [*whole.value_and_gradient(theta), whole.gauss_newton(theta) @ v]
    monkeypatch.setattr(memory, "MAX_CHUNK", 4)
    f = problem(backend)
    for kind in ["free"] if keep == "nothing" else ["stored", "free"]:
        f.function.memory.layouts = lambda *_, kind=kind: iter([memory.ProductPlan(kind, keep, 5)])
        found = [*f.value_and_gradient(theta), f.gauss_newton(theta) @ v]
        for own, right in zip(found, expected, strict=True):
            assert_close(own, right, 1e-12)


def test_gauss_newton_stays_at_its_point(backend):
    f, v = problem(backend), NET.init(1)
    theta = f.vector("theta", NET.init())
    G = f.gauss_newton(theta, jacobian="free")
    before = G @ v
    theta *= 2
    assert np.array_equal(to_host(G @ v), to_host(before))


def test_any_array_of_numbers_is_taken(backend):
    X, y, theta = np.random.default_rng(0).integers(0, 2, (4, *SHAPE)), [0, 1, 2, 0], NET.init()
    expected = gn.Objective(NET, X, y, backend="numpy").value(theta)
    kinds = [X.astype(t) for t in (bool, "u1", "f2", "f4", ">f4", np.longdouble)]
    for images in [*kinds, X.tolist(), X[..., 0], np.asfortranarray(X, "f4"), X.reshape(4, -1)]:
        f = gn.Objective(NET, images, np.array(y, float)[:, None], backend=backend)
        assert f.value(np.repeat(theta, 2)[::2]) == pytest.approx(expected, rel=1e-5)


def test_linear_operator_works_in_scipy():
    G = problem("cpu").gauss_newton(NET.init())
    dense, operator, b = (
        np.array([G @ e for e in np.eye(NET.size)]),
        G.as_linear_operator(),
        NET.init(1),
    )
    assert_close(scipy.sparse.linalg.eigsh(operator, 3)[0], np.linalg.eigvalsh(dense)[-3:], 1e-10)
    assert_close(
        scipy.sparse.linalg.cg(operator, b, rtol=1e-12)[0], np.linalg.solve(dense, b), 1e-8
    )
    assert_close(operator @ np.eye(NET.size)[:, :2], dense[:, :2], 1e-12)


GOOD = np.zeros((2, *SHAPE))


def with_value(value):
    X = GOOD.copy()
    X[1, 3, 3] = value
    return X


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": with_value(np.nan)}, "X has NaN in image 1"),
        ({"X": with_value(-np.inf)}, "X has infinity in image 1"),
        ({"X": with_value(1e300)}, "too large for float32"),
        ({"X": GOOD[:0], "y": []}, "no images"),
        ({"X": np.zeros((2, 1, 8, 8))}, "channels-first"),
        ({"X": np.zeros((2, 9, 8))}, "9x8x1, but the network takes 8x8x1"),
        ({"X": GOOD.astype(complex)}, "Complex"),
        ({"X": [[1], [1, 2]]}, "X cannot be read"),
        ({"y": [0]}, "2 images, but y has 1"),
        ({"y": [0, 3]}, "from 0 to 2, not 3"),
        ({"y": [0, 0.5]}, "not 0.5"),
        ({"C": 0}, "C must be"),
        ({"C": np.nan}, "C must be"),
        ({"loss": "hinge"}, "loss must be"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"backend": "gpu"}, "backend must be"),
        ({"memory_limit": "lots"}, "memory_limit must be"),
        ({"comm": 4}, "comm must be"),
    ],
)
def test_bad_objectives(change, message):
    with pytest.raises(ValueError, match=message):
        gn.Objective(NET, **{"X": GOOD, "y": [0, 1], "backend": "numpy"} | change)


@pytest.mark.parametrize("sample", [[], [12], [-1], [0.5], [True, False], 3])
def test_bad_samples(sample):
    with pytest.raises(ValueError, match="sample"):
        problem().gauss_newton(NET.init(), sample)


def test_cross_entropy_keeps_its_precision_when_the_model_is_sure(backend):
    net, theta, v = gn.Network((1, 1, 1), [gn.Dense(2)]), [20.0, 0, 0, 0], [1.0, 0, 0, 0]
    f = gn.Objective(net, np.ones((1, 1, 1)), [0], "cross_entropy", np.inf, backend, "float32")
    doubt = np.exp(-20) * np.array([1, -1, 1, -1])
    assert_close(f.value_and_gradient(theta)[1], -doubt, 1e-5)
    assert_close(f.gauss_newton(theta) @ v, doubt, 1e-5)
