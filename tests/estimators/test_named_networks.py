"""Pretrained networks whose θ begins with statistics, constants and frozen weights."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.curvature.audit import _early_features
from gpunewton.curvature.heat_map import heat_maps
from gpunewton.data.preprocessing import Preprocessing
from gpunewton.estimators import pretrained
from gpunewton.io import model_file
from gpunewton.io.model import Model
from tests.helpers import ROOT, assert_close, interrupt_after
from tests.named import NAMED, SHAPE, theta_of
from tests.tiny_resnet import publish

pytestmark = [pytest.mark.usefixtures("files"), pytest.mark.filterwarnings("ignore:the model")]

Y = np.arange(48) % 2
X = np.random.default_rng(0).standard_normal((48, *SHAPE)) + Y[:, None, None, None]
EXACT = {"backend": "numpy", "dtype": "float64"}
SOLVERS = {
    "newton": gn.Newton(3, 1.0, 5),
    "batch-newton": gn.BatchNewton(3, shrink=0.01),
    "kfac": gn.KFAC(3, batch_size=16, shrink=0.01),
    "adam": gn.Adam(batch_size=16, epochs=3),
}


def published(name, seed=0):
    net = NAMED[name]
    theta = theta_of(net, seed)
    model_file.write(name, Model(net, theta, np.arange(3), Preprocessing(), "squared", [], ""))
    return net.layout.arrays(theta)


def tuner(name, solver="kfac", kind=gn.Classifier, **settings):
    return kind(solver=SOLVERS[solver], pretrained=name, **EXACT | settings)


def assert_only_the_trained_moved(model, start):
    net = model.network_
    first = net.parameters_before(model.model_.record.recipe.frozen_layers)
    arrays = net.layout.arrays(model.theta_)
    head = {use.parameter.name for use in net.nodes[-1].uses.values()}
    for name in (net.layout.places.keys() & start.keys()) - head:
        is_frozen = net.layout.places[name].offset < first
        assert np.array_equal(arrays[name], start[name]) == is_frozen, name


@pytest.mark.parametrize("trainable", ["all", "head", 4])
@pytest.mark.parametrize("name", NAMED)
def test_a_run_keeps_what_is_frozen_through_a_checkpoint_a_file_and_a_warm_start(name, trainable):
    start = published(name)
    seen = []
    whole = tuner(name, trainable=trainable).fit(X, Y, validation=0.25, callback=seen.append)
    assert_only_the_trained_moved(whole, start)
    assert np.array_equal(seen[-1].theta, seen[-1].snapshot().model_.theta)

    job = {"validation": 0.25, "checkpoint": "state", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        tuner(name, trainable=trainable).fit(X, Y, callback=interrupt_after(1), **job)
    resumed = tuner(name, trainable=trainable).fit(X, Y, **job)
    assert np.array_equal(resumed.theta_, whole.theta_)

    whole.save("model")
    for again in gn.load("model", "numpy"), pickle.loads(pickle.dumps(whole)):
        assert again.network_ == whole.network_ and np.array_equal(again.theta_, whole.theta_)
    again.set_params(warm_start=True).fit(X, Y)
    assert_only_the_trained_moved(again, start)
    assert not np.array_equal(again.theta_, whole.theta_)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.sweep_with("cuda")
def test_no_solver_moves_what_is_frozen(backend, solver):
    start = published("frozen")
    model = tuner("frozen", solver, C=1, backend=backend, trainable=5).fit(X, Y)
    assert_only_the_trained_moved(model, start)


@pytest.mark.parametrize("trainable", [3, 6])
@pytest.mark.parametrize("name", NAMED)
def test_cached_layers_give_the_objective_of_the_whole_network(name, trainable):
    published(name)
    model = tuner(name, "newton", trainable=trainable, C=1).fit(X, Y)
    value = model.objective(X, Y).value(model.theta_)
    assert value == pytest.approx(model.history_[-1].value, rel=1e-9)


def test_augmentation_runs_the_frozen_layers_and_keeps_them():
    start = published("norms")
    assert_only_the_trained_moved(tuner("norms", trainable=4, augment=["flip"]).fit(X, Y), start)


@pytest.mark.parametrize("name", ["norms", "frozen"], ids=["no bias", "a bias"])
def test_a_regressors_theta_is_in_the_targets_units(name):
    published(name)
    values = 50.0 + Y
    model = tuner(name, "newton", gn.Regressor, trainable="head").fit(X, values)
    assert_close(model.network_.plain_outputs(model.theta_, X)[:, 0], model.predict(X), 1e-9)


@pytest.mark.parametrize("trainable", ["all", 4])
@pytest.mark.parametrize("name", NAMED)
def test_the_tools_take_them(name, trainable):
    published(name)
    model = tuner(name, trainable=trainable).fit(X, Y)
    twice = np.r_[X, X[:1]], np.r_[Y, Y[:1]]
    assert gn.audit(model, *twice).duplicate_of[-1] == 0
    hardest = model.predict_proba(X)[np.arange(len(Y)), Y].argmin()
    assert gn.influence(model, X, Y, X, Y)[hardest, hardest] > 0  # it helps its own label
    (heat,) = heat_maps(model, X[:1], np.array([[1.0, -1.0]]))
    assert np.isfinite(heat.over(9, 9)).all() and heat.falls.any()


def test_an_audit_takes_the_first_layers_outputs_where_no_layer_is_frozen():
    published("norms")
    model = tuner("norms", trainable="all").fit(X, Y)
    first = model.network_.weighted[0]
    assert _early_features(model, X).shape[1] % first.out_channels == 0
    assert _early_features(tuner("norms", trainable="head").fit(X, Y), X) is None


def test_a_checkpoint_from_other_pretrained_weights_is_refused():
    published("norms")
    tuner("norms").fit(X, Y, checkpoint="state")
    published("norms", seed=1)
    with pytest.raises(ValueError, match="other starting weights"):
        tuner("norms").fit(X, Y, checkpoint="state", resume=True)


@pytest.mark.parametrize("has_source", [True, False], ids=["by its program", "from the file"])
@pytest.mark.parametrize(
    ("trainable", "solver"), [("head", gn.Newton(3)), ("all", gn.KFAC(3, batch_size=8))]
)
def test_a_checkpoint_with_a_folded_network_goes_on_with_it(trainable, solver, has_source):
    folder = ROOT / "tests/stored/v3-pretrained"
    data = np.load(folder / "data.npz")
    shutil.copy(folder / f"{trainable}.checkpoint", "state")
    model = held = gn.load("state", "numpy")
    net = held.network_
    if has_source:
        publish()
        model = gn.Classifier(solver=solver, pretrained="./tiny", trainable=trainable, **EXACT)
        assert model.fit(data["X"], data["y"]).network_ != net
    model.fit(data["X"], data["y"], checkpoint="state", resume=True)
    expected = json.loads(Path(folder, "expected.json").read_text())[trainable]
    assert model.network_ == net
    assert_close(model.decision_function(data["X"][:3]), expected, 1e-7)


def test_a_folded_network_is_known_by_a_name_that_its_file_could_not_keep(monkeypatch):
    folder = ROOT / "tests/stored/v3-pretrained"
    data = np.load(folder / "data.npz")
    shutil.copy(folder / "head.checkpoint", "state")
    publish()
    tiny = pretrained.fetch("./tiny")
    monkeypatch.setattr(pretrained, "fetch", lambda *_: tiny)

    def resume(name):
        model = gn.Classifier(solver=gn.Newton(3), pretrained=name, trainable="head", **EXACT)
        return model.fit(data["X"], data["y"], checkpoint="state", resume=True)

    with pytest.raises(ValueError, match="other network"):
        resume("resnet50")
    assert len(resume("convnext_tiny.fb_in1k").history_) == 3
