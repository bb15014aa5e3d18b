"""Residual networks and frozen layers, through the estimator."""

import json

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.fusing import fuse
from gpunewton.cli import main
from gpunewton.io.network_file import describe_network
from tests import oracle
from tests.comparison import RESIDUAL
from tests.helpers import SMALL_RESIDUAL, assert_close, bars

X, Y = bars(120)
SOLVERS = {
    "newton": gn.Newton(12, 0.5, 20),
    "kfac": gn.KFAC(10, batch_size=16),
    "centred": gn.KFAC(10, batch_size=16, factors="centred"),
    "sgd": gn.SGD(0.01, epochs=10, batch_size=16),
    "adam": gn.Adam(0.003, epochs=10, batch_size=16),
}


@pytest.mark.parametrize(("depth", "size"), [(18, 11_684_712), (34, 21_789_160), (50, 25_530_472)])
def test_presets_have_torchvisions_sizes_less_one_value_a_normalised_channel(depth, size):
    assert gn.Network.preset(f"resnet{depth}", (224, 224, 3), 1000).size == size


def test_numpy_agrees_with_the_oracle():
    rng, net = np.random.default_rng(0), RESIDUAL
    images, theta, v = rng.standard_normal((3, *net.input_shape)), net.init(0), net.init(1)
    f = gn.Objective(net, images, [0, 1, 2], backend="numpy", dtype="float64")
    assert_close(f.outputs(theta), oracle.outputs(net, theta, images), 1e-12)
    for kind in "stored", "free":
        assert_close(
            f.gauss_newton(theta, jacobian=kind).jvp(v),
            oracle.tangent(net, theta, images, v),
            1e-12,
        )


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.sweep
def test_a_deep_fresh_network_trains_with_every_solver(name):
    block = gn.Residual([gn.Conv(8, 3), gn.Conv(8, 3, relu=False)])
    model = gn.Classifier(
        [gn.Conv(8, 3), *[block] * 8, gn.GlobalAvgPool()], SOLVERS[name], C=100, backend="cpu"
    )
    # Once the images are fitted, a late step can undo it. The validation set keeps the best.
    assert model.fit(*bars(240), validation=bars(60, seed=2)).score(*bars(60, seed=1)) > 0.9


def test_fresh_outputs_do_not_grow_with_depth():
    net = gn.Network.preset("resnet50", (32, 32, 3))
    f = gn.Objective(
        net, np.random.default_rng(0).standard_normal((2, 32, 32, 3)), [0, 1], backend="numpy"
    )
    assert 0.05 < f.outputs(net.draw_weights(0, np.float32)).std() < 10


@pytest.mark.parametrize("trainable", ["all", 3])
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_takes_the_same_steps_on_every_backend(fast_backend, name, trainable):
    length = (
        {"solver__max_iter": 2, "solver__cg_max_iter": 3}
        if name == "newton"
        else {"solver__epochs": 1, "solver__batch_size": 1 + (name != "centred") * 3}
    )
    found, expected = (
        gn.Classifier(
            SMALL_RESIDUAL, SOLVERS[name], C=1, backend=own, dtype="float64", trainable=trainable
        )
        .set_params(**length)
        .fit(X[:14], Y[:14])
        for own in (fast_backend, "numpy")
    )
    assert_close(found.theta_, expected.theta_, 1e-8)
    same = found.theta_ == SMALL_RESIDUAL.init()
    assert same[:40].all() == (trainable == 3) and not same[40:].all()


def test_frozen_layers_take_no_part_in_gradient_product_or_regulariser(backend):
    net, theta, v = SMALL_RESIDUAL, SMALL_RESIDUAL.init(), SMALL_RESIDUAL.init(1)
    part, whole = (
        gn.Objective(net, X[:6] / 255, Y[:6], C=1, backend=backend, dtype="float64", trainable=t)
        for t in (3, "all")
    )
    mask = np.arange(net.size) >= 40
    assert part.value(theta) == pytest.approx(
        whole.value(theta) - theta[:40] @ theta[:40] / 12, rel=1e-12
    )
    host = gn.support.arrays.to_host
    assert_close(
        part.value_and_gradient(theta)[1], mask * host(whole.value_and_gradient(theta)[1]), 1e-12
    )
    for kind in "stored", "free":
        assert_close(
            part.gauss_newton(theta, jacobian=kind) @ v,
            mask * host(whole.gauss_newton(theta) @ (mask * v)),
            1e-12,
        )


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([gn.Residual([gn.Conv(2, 3)])], "body of 8x8x2 to a shortcut of 8x8x1"),
        ([gn.Residual(["relu"])], "holds 'relu', which is no layer"),
        ([gn.MaxPool(9)], "to nothing"),
    ],
)
def test_bad_layers_are_named(layers, message):
    with pytest.raises(ValueError, match=f"layer 1.*{message}"):
        gn.Network((8, 8, 1), [*layers, gn.Dense(2)])


def test_commands_take_a_residual_network_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net").write_text(json.dumps(describe_network(SMALL_RESIDUAL)))
    np.savez("data.npz", X=X, y=Y)
    assert (
        main(
            [
                "train",
                "data.npz",
                "--net",
                "net",
                "--max-iter",
                "1",
                "--trainable",
                "3",
                "--out",
                "model",
            ]
        )
        == 0
    )
    assert gn.load("model").network_ == SMALL_RESIDUAL
    for solver in gn.solvers.SOLVERS:
        capsys.readouterr()
        assert main(f"plan --net net --solver {solver} --json".split()) == 0
        assert json.loads(capsys.readouterr().out)["bytes"]["chunks"] > 0
    assert main(["profile", "--net", "net", "--images", "8", "--json"]) == 0
    assert {row["layer"] for row in json.loads(capsys.readouterr().out)} >= {
        n.name for n in fuse(SMALL_RESIDUAL).nodes
    }
