import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cpu.compiler import Compiler
from gpunewton.backends.cuda.gpu import Gpu
from gpunewton.solvers import base, batch_newton, batch_newton_step
from gpunewton.solvers.batch_newton_pace import BatchNewtonState, reduction_ratio
from gpunewton.solvers.batch_newton_start import start_from
from gpunewton.solvers.batch_newton_step import (
    AveragingStep,
    Findings,
    Rates,
    StepBatches,
    Trajectory,
)
from gpunewton.support.arrays import to_host
from tests.helpers import (
    NET,
    SMALL_RESIDUAL,
    assert_close,
    bars,
    classifier,
    interrupt_after,
    problem,
)

X, Y = bars(150)
UNSEEN = bars(90, seed=1)
FOUND = Findings(
    loss=1, penalty=0, gradient2=1, fit=1, noise=0.25, slope=1, length2=0, probed_curvature=1
)


def model_of(*limits, **settings):
    return classifier(solver=gn.BatchNewton(*limits), **settings)


def steps_of(history):
    return [record.steps for record in history]


@pytest.fixture
def ticking(monkeypatch):
    """A clock that goes on by a second at each step, and else stands."""
    now = SimpleNamespace(seconds=0.0)
    wait = AveragingStep.wait

    def slow_wait(*arguments):
        now.seconds += 1
        return wait(*arguments)

    monkeypatch.setattr(AveragingStep, "wait", slow_wait)
    for module in (base, batch_newton):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: now.seconds))
    return now


@pytest.mark.parametrize("loss", ["squared", "cross_entropy"])
def test_a_step_is_the_exact_systems_best_in_the_preconditioners_krylov_space(backend, loss):
    f, plain = (problem(name, count=24, loss=loss) for name in (backend, "numpy"))
    theta, damping = NET.init(), 0.3
    parts = np.arange(24).reshape(4, 6)
    with f.active():
        factors = f.kronecker({}, "patches")
        factors.refresh(f.vector("theta", theta), np.random.default_rng(0), damping)
        weights = Trajectory(*(f.algebra.copy(f.vector("w", w)) for w in (theta, 0 * theta, theta)))
        step = AveragingStep(f, factors, weights)
        images = StepBatches(*f.source.batches(parts.ravel(), 6, 0, np.random.default_rng(0)))
        rates = np.array(Rates(damping, reach=0.01, shrink=0.1, newest=0.25))[:, None]
        found = step.wait(f.function.repeated(step.queue)(images, rates, 2))

    def precondition(vector):
        with f.active():
            return to_host(factors.solve(f.vector("theta", theta), f.vector("v", vector)))

    batches = map(plain.source.batch_of, parts[:2])
    halves = [plain.function.gradient(plain.function.new_value(), theta, each) for each in batches]
    gradient, noise = (halves[0] + halves[1]) / 2, (halves[0] - halves[1]) / 2
    G = plain.gauss_newton(theta, parts[2], "stored")
    system = np.array([G @ unit + damping * unit for unit in np.eye(NET.size)])
    first = precondition(gradient)
    space = np.column_stack([first, precondition(system @ first)])
    direction = -space @ np.linalg.solve(space.T @ system @ space, space.T @ gradient)
    penalty = plain.penalty.weight_decay * theta @ theta / 2
    expected = Findings(
        loss=plain.batch_value(theta, parts[:2].ravel()) - penalty,
        penalty=penalty,
        gradient2=gradient @ gradient,
        fit=gradient @ first,
        noise=noise @ precondition(noise),
        slope=direction @ system @ direction,
        length2=direction @ direction,
        probed_curvature=direction @ (plain.gauss_newton(theta, parts[3]) @ direction),
    )
    np.testing.assert_allclose(found, expected, rtol=1e-8, equal_nan=False)
    move = 0.01 / math.sqrt(expected.slope) * direction
    assert_close(weights.velocity, move, 1e-8)
    assert_close(weights.point, 0.9 * theta + 1.8 * move, 1e-9)
    assert_close(weights.average, 0.75 * theta + 0.25 * to_host(weights.point), 1e-12)


def test_a_step_is_at_most_half_of_cgs_solution():
    assert batch_newton_step.step_size(1e-9, 0.1) == pytest.approx(0.5)
    assert batch_newton_step.step_size(0.0, 0.0) == 0


def test_the_damping_rises_where_other_images_curve_more_than_the_sample():
    def after(probed):
        state = BatchNewtonState(None, images=1000, damping=1.0)
        state.learn_from(FOUND._replace(probed_curvature=probed))
        return state.damping

    assert reduction_ratio(FOUND, 1.0) == 1
    assert after(0) < after(1) < 1 < after(2) < after(1e30) == pytest.approx(1.5)


def test_cg_takes_more_steps_while_other_images_agree_with_the_sample():
    state = BatchNewtonState(None, images=1000)
    for probed, expected in ((0, 5), (4, 2)):
        for _ in range(100):
            state.learn_from(FOUND._replace(probed_curvature=probed))
        assert state.cg_steps == expected


def test_the_batch_grows_with_the_noise_that_is_measured():
    """Copies of one image all have the same gradient."""
    net = gn.Network((1, 4, 1), [gn.Dense(2)])
    rng = np.random.default_rng(0)

    def steps(images, labels):
        f = gn.Objective(net, images, labels, "squared", backend="numpy")
        return steps_of(gn.BatchNewton(2).minimize(f, net.init()).history)

    noisy = steps(rng.standard_normal((2048, 1, 4)), rng.integers(0, 2, 2048))
    quiet = steps(np.ones((2048, 1, 4)), np.zeros(2048, int))
    assert noisy[0] == quiet[0] == 64
    assert noisy[1] < 0.8 * quiet[1]


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_it_stops_by_itself_with_a_good_model(name):
    model = classifier(solver="batch-newton", C=None, backend=name).fit(X, Y)
    assert (model.status_, model.model_.loss) == ("converged", "cross_entropy")
    assert model.score(*UNSEEN) > 0.95
    steps = steps_of(model.history_)
    assert steps == sorted(steps, reverse=True) and steps[-1] < steps[0]


def test_it_minimises_the_objective_that_it_is_given():
    net = gn.Network((1, 3, 1), [gn.Dense(2)])
    rng = np.random.default_rng(0)
    images = rng.standard_normal((400, 1, 3))
    labels = (images[:, 0, 0] + rng.standard_normal(400) > 0).astype(int)
    f = gn.Objective(net, images, labels, "cross_entropy", 0.01, backend="numpy", dtype="float64")
    least = gn.Newton(30, 1.0).minimize(f, net.init()).value
    result = gn.BatchNewton().minimize(f, net.init())
    assert least <= result.value == f.value(result.theta) < 1.002 * least


@pytest.mark.parametrize("count", [1, 2, 3])
def test_it_ends_on_a_few_images_and_on_a_gradient_of_zero(count):
    net = gn.Network((1, 2, 1), [gn.Conv(2, 1), gn.Dense(2)])
    f = gn.Objective(
        net, np.zeros((count, 1, 2)), [0] * count, "squared", C=np.inf, backend="numpy"
    )
    theta = np.zeros(net.size)
    theta[-2] = 1
    result = gn.BatchNewton().minimize(f, theta)
    assert (result.status, result.value) == ("converged", 0)
    assert np.array_equal(result.theta, theta)


def test_a_value_that_is_not_finite_ends_the_run_with_the_last_good_weights(monkeypatch):
    f, wait, calls = problem(), AveragingStep.wait, itertools.count()
    good = gn.BatchNewton(2).minimize(f, NET.init()).theta
    monkeypatch.setattr(
        AveragingStep,
        "wait",
        lambda *own: wait(*own)._replace(fit=math.nan if next(calls) > 1 else 1.0),
    )
    result = gn.BatchNewton(5).minimize(f, NET.init())
    assert (result.status, len(result.history)) == ("non_finite", 2)
    assert_close(result.theta, good, 0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_time_limit_cuts_an_epoch_short_and_may_be_raised(ticking, tmp_path):
    job = {"checkpoint": tmp_path / "state", "resume": True, "validation": UNSEEN}
    model = model_of(None, 7).fit(X, Y, **job)
    assert (model.status_, steps_of(model.history_)) == ("max_seconds", [5, 3])  # one is free
    assert steps_of(model_of(None, 7).fit(X, Y, **job).history_) == [5, 3]
    assert steps_of(model_of(None, 9).fit(X, Y, **job).history_) == [5, 3, 3]
    assert model_of(1, 100).fit(X, Y).status_ == "max_iter"


def test_compiling_does_not_use_up_the_time(backend, ticking, monkeypatch):
    """Each kernel costs a hundred seconds when it is first asked for, at least one of them late."""
    f = problem(backend, count=64)
    asked = set()

    def slow_at_first(owner, name, key):
        method = getattr(owner, name)

        def slow(*arguments):
            ticking.seconds += 100 * (key(*arguments) not in asked)
            asked.add(key(*arguments))
            return method(*arguments)

        monkeypatch.setattr(owner, name, slow)

    slow_at_first(type(f.algebra), "update", lambda _, rule, *operands: rule)
    slow_at_first(Compiler, "build", lambda _, *recipe: repr(recipe))
    slow_at_first(Gpu, "_kernel", lambda _, module, kernel: module)
    history = gn.BatchNewton(max_seconds=4).minimize(f, NET.init()).history
    assert sum(steps_of(history)) == 5 and history[0].seconds > 100


@pytest.mark.parametrize("loss", ["squared", "cross_entropy"])
@pytest.mark.parametrize("gain", [1, 257])
def test_it_learns_from_raw_bytes_and_from_deeper_pixels(loss, gain):
    f, unseen = (
        gn.Objective(NET, gain * images.astype(float), labels, loss, 1.0, "numpy")
        for images, labels in ((X, Y), UNSEEN)
    )
    result = gn.BatchNewton().minimize(f, NET.init())
    assert (unseen.outputs(result.theta).argmax(axis=1) == UNSEEN[1]).mean() > 0.9


def test_only_trained_weights_that_are_out_of_scale_are_scaled_down(backend):
    f = problem(backend, loss="cross_entropy", trainable=2)
    sample = np.arange(6)
    with f.active():
        modest, huge = (f.vector("theta", gain * NET.init()) for gain in (0.5, 20))
        assert start_from(f, modest, sample)[0] is modest
        ratios = to_host(start_from(f, huge, sample)[0]) / np.where(
            to_host(huge), to_host(huge), np.nan
        )
    assert np.nanmin(ratios[: f.first_trained]) == 1 > 0.5 > np.nanmax(ratios[f.first_trained :])


@pytest.mark.parametrize("seed", range(3))
def test_it_learns_the_few_images_that_a_close_fit_gets_wrong(seed):
    """The first sample is likely to hold none of them."""
    net = gn.Network((1, 3, 1), [gn.Dense(3)])
    labels = np.r_[np.arange(990) % 2, [2] * 10]
    f = gn.Objective(net, np.eye(3)[labels, None], labels, "cross_entropy", np.inf, "numpy")
    theta = np.r_[[25, 0, 5], [0, 25, 0], [0, 0, 0], np.zeros(3)]
    assert (f.outputs(theta).argmax(axis=1) != labels).sum() == 10
    result = gn.BatchNewton().minimize(f, theta, seed)
    assert np.array_equal(f.outputs(result.theta).argmax(axis=1), labels)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("factors", ["patches", "centred"])
def test_a_run_that_is_extended_ends_as_the_long_one_does(backend, factors, tmp_path):
    def fit(epochs, **job):
        solver = gn.BatchNewton(epochs, factors=factors)
        settings = {"augment": ["flip", "crop"], "backend": backend, "trainable": 3}
        model = gn.Classifier(SMALL_RESIDUAL, solver, **settings)
        return model.fit(X[:50], Y[:50], 1 + np.arange(50) % 2, **job).theta_

    job = {"checkpoint": tmp_path / "state", "resume": True}
    fit(1, **job)
    with pytest.raises(KeyboardInterrupt):
        fit(None, callback=interrupt_after(2), **job)
    assert np.array_equal(fit(3, **job), fit(3))
    with pytest.raises(ValueError, match="epochs"):
        fit(2, **job)


def test_a_run_that_stopped_by_itself_stays_so_unless_it_is_given_more(tmp_path):
    job = {"checkpoint": tmp_path / "state", "resume": True}
    first = model_of().fit(X, Y, **job)
    epochs = len(first.history_)
    assert np.array_equal(model_of().fit(X, Y, **job).theta_, first.theta_)
    longer = model_of(epochs + 2).fit(X, Y, **job)
    assert longer.history_[:-2] == first.history_ and longer.status_ == "max_iter"


def test_a_warm_start_keeps_the_pace_on_as_many_images(tmp_path):
    first = model_of(warm_start=True).fit(X, Y)
    first.save(tmp_path / "model")
    again = gn.load(tmp_path / "model").set_params(warm_start=True, solver__epochs=1).fit(X, Y)
    assert steps_of(again.history_)[0] <= steps_of(first.history_)[-1]
    assert again.history_[0].value < 1.5 * first.history_[-1].value
    assert steps_of(first.fit(X[:128], Y[:128]).history_)[0] == 4
    assert first.status_ == "converged"


def test_weights_decide_between_the_labels_of_one_image():
    images = np.repeat(X[:40], 2, axis=0)
    labels = np.tile([0, 1], 40)
    model = gn.Classifier([], "batch-newton", C=1.0, backend="numpy")
    model.fit(images, labels, np.where(labels, 3.0, 1.0))
    outputs = model.objective(images, labels).outputs(model.model_.theta)  # before any temperature
    shares = 1 / (1 + np.exp(outputs[:, 0] - outputs[:, 1]))
    assert shares.mean() == pytest.approx(0.75, abs=0.05)


def test_real_targets_and_several_labels_are_learnt():
    brightness = X.mean(axis=(1, 2))
    regressor = gn.Regressor([], "batch-newton", preprocess="scale", backend="numpy")
    assert regressor.fit(X, brightness).score(X, brightness) > 0.9
    labels = np.c_[Y == 0, Y != 2].astype(int)
    assert gn.Classifier(NET.layers[:-1], "batch-newton").fit(X, labels).score(X, labels) > 0.95


@pytest.mark.parametrize(
    "settings",
    [{"epochs": -1}, {"epochs": 1.5}, {"max_seconds": 0}, {"max_seconds": "1"}, {"shrink": 1}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        gn.BatchNewton(**settings)
