"""What solver="auto" takes, and what chooses for it."""

import argparse
import copy

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli import solver_options
from gpunewton.cli.options import UsageError
from gpunewton.estimators.defaults import from_scratch
from gpunewton.solvers import AutoSolver
from gpunewton.support import progress
from tests.helpers import assert_close, bars, interrupt_after, problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

X, Y = bars(48)
PLAIN = [gn.Conv(4, 3, pool=2), gn.Dense(3)]
POOLED = [gn.Conv(4, 3), gn.GlobalAvgPool(), gn.Dense(3)]
SMOOTH = [gn.Dense(12, relu=False), gn.Activation("tanh"), gn.Dense(1)]


def classifier(**settings):
    return gn.Classifier(PLAIN, backend="numpy", **settings)


def regressor(**settings):
    return gn.Regressor(SMOOTH, input_shape=(1, 1, 1), **{"backend": "numpy"} | settings)


def wave(count, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (count, 1))
    return points, np.sin(3 * points[:, 0]) + noise * rng.standard_normal(count)


def error_of(model):
    points = np.linspace(-0.9, 0.9, 50)[:, None]
    return np.sqrt(np.square(model.predict(points) - np.sin(3 * points[:, 0])).mean())


def test_under_global_pooling_the_default_gives_kfac_more_epochs_but_not_twice_as_many():
    net = gn.Network((6, 6, 1), POOLED)
    for images in (100, 9000, 60_000):
        named, default = (
            from_scratch(own, net, images).solver for own in (gn.KFAC(), AutoSolver())
        )
        assert 1.5 < default.epochs / named.epochs < 2
        assert default.set_params(epochs=named.epochs) == named
    assert from_scratch(AutoSolver(epochs=2), net, 100).solver.epochs == 2


def test_auto_is_a_plain_value():
    assert gn.KFAC().epochs == "auto" and gn.KFAC() == gn.KFAC(epochs="auto") != gn.KFAC(epochs=3)
    f = problem()
    solver = gn.KFAC()
    result = solver.minimize(f, f.net.init())
    assert np.array_equal(result.theta, gn.KFAC(**gn.KFAC.usual).minimize(f, f.net.init()).theta)
    assert len(result.history) == 3 and solver == gn.KFAC()
    with pytest.raises(ValueError, match="max_step"):
        gn.KFAC(max_step="auto")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"max_iter": 2}, gn.Newton(2)),
        ({"damping": 0.5}, AutoSolver(damping=0.5)),
        ({"damping": 0.5, "sample": 9}, gn.Newton(sample=9, damping=0.5)),
        ({"epochs": 2, "batch_size": 8}, gn.KFAC(2, batch_size=8)),
        ({"max_seconds": 5.0}, gn.BatchNewton(max_seconds=5.0)),
    ],
)
def test_a_setting_of_one_solver_chooses_it(settings, expected):
    model = classifier()
    for name, value in settings.items():
        model.set_params(**{f"solver__{name}": value})
    assert model.solver == expected
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    assert built(*flags) == expected


def built(*words, **context):
    parser = argparse.ArgumentParser()
    parser.add_argument("--solver")
    parser.add_argument("--augment", nargs="+")
    solver_options.add_arguments(parser)
    return solver_options.build(parser.parse_args(words), **context)


def test_what_else_chooses_on_the_command_line():
    assert built() == built("--epochs", "auto") == AutoSolver()
    assert built("-GNsize", "20") == gn.Newton(sample=20)
    assert built("--damping", "2", is_papers=True) == gn.Newton(damping=2.0)
    assert built("--solver", "kfac", is_papers=True) == gn.KFAC()
    for words in (["--solver", "auto"], ["--augment", "flip"]):
        assert built(*words, is_papers=True) == AutoSolver()
    assert built("--epochs", "2", earlier=gn.SGD(0.1)) == gn.SGD(0.1, epochs=2)
    with pytest.raises(UsageError, match="sgd and adam"):
        built("--lr", "0.1")
    with pytest.raises(UsageError, match="--max-iter, --epochs: no solver"):
        built("--epochs", "2", "--max-iter", "2")


def test_a_checkpoint_and_a_warm_start_keep_their_solver_and_loss(tmp_path):
    job = {"checkpoint": tmp_path / "state", "resume": True}
    whole = classifier(solver=gn.Newton(4, 0.5, 3), warm_start=True).fit(X, Y)
    with pytest.raises(KeyboardInterrupt):
        classifier(solver=gn.Newton(4, 0.5, 3)).fit(X, Y, callback=interrupt_after(2), **job)
    assert np.array_equal(classifier().fit(X, Y, **job).theta_, whole.theta_)
    again = copy.copy(whole).set_params(solver="auto").fit(X, Y)
    assert (again.solver_, again.model_.loss) == (whole.solver_, "squared")


def test_a_limit_that_the_factors_outgrow_gets_a_solver_without_them():
    images = np.random.default_rng(0).random((1000, 2, 2))
    model = gn.Classifier([], backend="numpy", memory_limit="20MB").set_params(solver__epochs=1)
    assert model.fit(images, np.arange(1000) % 10).solver_.name == "batch-newton"
    assert model.fit(images, np.arange(1000)).solver_.name == "adam"
    with pytest.raises(MemoryError, match="too little"):
        model.set_params(solver=gn.BatchNewton(1)).fit(images, np.arange(1000))


def test_only_those_who_asked_for_a_slow_solver_are_told_of_a_faster_one(monkeypatch):
    named = []
    job = progress.job
    monkeypatch.setattr(progress, "job", lambda *own: named.extend(own[1:]) or job(*own))
    assert regressor(C=1.0).fit(*wave(20)).solver_.name == "newton"
    regressor(solver=gn.Newton(1)).fit(*wave(20))
    assert named == [None, "kfac"]


def test_a_smooth_function_is_fitted_closely_also_after_a_warm_start():
    model = regressor(warm_start=True).fit(*wave(100))
    assert error_of(model) < 1e-3
    assert error_of(model.fit(*wave(100, seed=1))) < 1e-3


def test_noise_is_not_fitted():
    def mean_error(**settings):
        fits = (regressor(seed=seed, **settings).fit(*wave(60, 0.3, seed)) for seed in range(3))
        return np.mean(list(map(error_of, fits)))

    assert mean_error() < min(0.2, 0.75 * mean_error(C=np.inf))


def test_a_linear_fit_ends_once_it_is_at_its_minimum():
    model = gn.Regressor([], input_shape=(1, 1, 1), backend="numpy").fit(*wave(60, 0.3))
    assert model.status_ == "converged" and len(model.history_) < 10


@pytest.mark.parametrize("loss", ["squared", "cross_entropy"])
def test_the_exact_preconditioner_is_the_inverse(backend, loss, monkeypatch):
    monkeypatch.setattr("gpunewton.engine.dense_inverse._IMAGES_AT_ONCE", 4)
    f = problem(backend, loss=loss)
    G = f.gauss_newton(f.net.init(), [1, 2, 3, 5, 8, 9])
    with f.active():
        v = f.vector("v", f.net.init(1))
        assert_close(G.dense_inverse(0.25)(f.algebra.combine(1.0, G @ v, 0.25, v)), v, 1e-8)
    result = gn.Newton(2, 0.5, precondition="exact").minimize(f, f.net.init())
    assert [record.cg_iterations for record in result.history] == [1, 1]


def test_the_exact_preconditioner_counts_the_images_weights():
    model = regressor(solver=gn.Newton(3, 1.0, cg_tolerance=1e-3, precondition="exact"), C=1.0)
    model.fit(*wave(30), np.geomspace(0.1, 10, 30))
    assert [record.cg_iterations for record in model.history_] == [1, 1, 1]
