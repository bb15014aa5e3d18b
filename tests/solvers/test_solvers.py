import numpy as np
import pytest

import gpunewton as gn
from gpunewton import backends
from gpunewton.backends.algebra import TINY, Damping
from gpunewton.engine import kronecker
from gpunewton.solvers import sgd
from gpunewton.solvers.base import Iteration, State
from gpunewton.solvers.cg import Direction
from gpunewton.solvers.kfac_steps import refreshes_at, trusted_step
from gpunewton.solvers.line_search import backtrack
from gpunewton.solvers.sgd import momentum_step
from gpunewton.support.arrays import to_host
from tests.helpers import NET, SHAPE, assert_close, bars, problem

LINEAR = gn.Network((1, 2, 1), [gn.Dense(2)])


def linear_problem(backend="numpy", **settings):
    X, y = np.random.default_rng(0).standard_normal((20, 1, 2)), np.arange(20) % 2
    return gn.Objective(LINEAR, X, y, "squared", backend=backend, dtype="float64", **settings), X, y


def test_one_undamped_newton_step_solves_least_squares(backend):
    f, X, y = linear_problem(backend, C=np.inf)
    result = gn.Newton(1, 1.0, damping=0.0, cg_tolerance=1e-12).minimize(f, LINEAR.init())
    best = np.linalg.lstsq(np.c_[X[:, 0], np.ones(20)], np.eye(2)[y])[0]
    assert_close(result.theta, np.r_[best[:2].T.ravel(), best[2]], 1e-10)
    assert result.history[0].ratio == pytest.approx(1) and result.value == f.value(result.theta)


def test_calibrated_factors_measure_what_global_pooling_hides():
    """All 1,024 positions pull alike, and the factors take them to be independent."""
    y = np.arange(64) % 2
    X = y[:, None, None] + 0.1 * np.random.default_rng(0).standard_normal((64, 32, 32))

    def ratio(layers):
        net = gn.Network((32, 32, 1), [*layers, gn.Dense(2)])
        f = gn.Objective(net, X, y, "cross_entropy", np.inf, "numpy")
        solver = gn.KFAC(damping=0.0, factors="calibrated")
        state = solver.start(f, net.init(), 0)
        next(solver.advance(f, state, 0))
        return state.curvature_ratio

    assert ratio([gn.Conv(4, 1), gn.GlobalAvgPool()]) > 5
    assert ratio([gn.GlobalAvgPool(), gn.Dense(4)]) == 1


def test_newton_descends_and_leaves_its_input_alone(backend):
    f, theta = problem(backend), NET.init()
    result = gn.Newton(4, 0.5, 5).minimize(f, theta)
    values = [f.value(theta), *(record.value for record in result.history)]
    assert result.status == "max_iter" and (np.diff(values) < 0).all()
    assert np.array_equal(theta, NET.init())


def test_each_iteration_draws_a_fresh_sample_of_the_asked_size():
    for sample, size in ((0.25, 10), (7, 7), (1, 1), (1.0, 40), (0.001, 1), (500, 40)):
        f, drawn = problem(count=40), []
        build = f.gauss_newton
        f.gauss_newton = lambda t, rows, kind, b=build, d=drawn: (
            d.append(tuple(rows)),
            b(t, rows, kind),
        )[1]
        gn.Newton(3, sample, 2).minimize(f, NET.init())
        assert [len(set(rows)) for rows in drawn] == [size] * 3
        assert len(set(drawn)) > 1 or size == 40


@pytest.mark.parametrize(
    ("sizes", "guessed"), [([], True), ([0.5, 1, 1, 1], True), ([0.5, 1, 1], False), ([0.5], False)]
)
def test_line_search_takes_the_gradient_along_only_at_a_steady_size(sizes, guessed):
    f, theta = linear_problem()[0], LINEAR.init()
    value, gradient = f.value_and_gradient(theta)
    state = State(theta, value, history=[Iteration(1, value, 1.0, size) for size in sizes])
    downhill = Direction(-1e-3 * gradient, -1e-3 * gradient @ gradient, 0.0, 1)
    step = backtrack(f, state, downhill, 1e-4, 5)
    assert step.size == 1 and (step.gradient is not None) == guessed


def test_damping_follows_the_ratio_unless_turned_off():
    history = gn.Newton(12, 2, damping=0.01).minimize(problem(), NET.init()).history
    factors = [2 / 3 if r.ratio > 0.75 else 1.5 if r.ratio < 0.25 else 1 for r in history[:-1]]
    assert {2 / 3, 1.5} <= set(factors)
    assert_close([r.damping for r in history[1:]], 0.01 * np.cumprod(factors), 1e-12)
    fixed = gn.Newton(4, adapt_damping=False).minimize(problem(), NET.init()).history
    assert {record.damping for record in fixed} == {1.0}


def test_preconditioning_finds_the_same_direction_in_fewer_steps():
    net = gn.Network((1, 30, 1), [gn.Dense(2)])
    X = np.random.default_rng(0).standard_normal((100, 1, 30)) * np.geomspace(1, 30, 30)
    f = gn.Objective(
        net, X, np.arange(100) % 2, "squared", backend="numpy", dtype="float64", C=100.0
    )
    plain, helped = (
        gn.Newton(1, 1.0, 999, 0.0, cg_tolerance=1e-11, precondition=choice).minimize(f, net.init())
        for choice in (False, True)
    )
    assert_close(helped.theta, plain.theta, 1e-6)
    assert helped.history[0].cg_iterations < 0.5 * plain.history[0].cg_iterations


def test_zero_gradient(backend):
    f = gn.Objective(LINEAR, np.zeros((2, 1, 2)), [0, 1], "squared", C=np.inf, backend=backend)
    result = gn.Newton().minimize(f, [0, 0, 0, 0, 0.5, 0.5])
    assert (result.status, result.history, result.value) == ("converged", [], 0.5)


def test_zero_damping_with_no_regulariser_stays_finite(backend):
    f = problem(backend, "float32", C=np.inf)
    result = gn.Newton(3, 1, 12, damping=0.0).minimize(f, NET.init())
    assert np.isfinite(to_host(result.theta)).all() and result.value <= f.value(NET.init())


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e9])
def test_failed_line_search_keeps_the_last_good_point(value):
    f, calls = problem(), []
    good = gn.Newton(2).minimize(f, NET.init())

    def sabotage(result):
        if len(result.history) == 2:
            f.value = lambda theta: (calls.append(1), value)[1]
            f.value_and_gradient = lambda theta: (f.value(theta), theta)

    result = gn.Newton(9, max_backtracks=6).minimize(f, NET.init(), callback=sabotage)
    assert (result.status, len(calls)) == ("line_search_failed", 7)
    assert np.array_equal(result.theta, good.theta) and result.value == good.value


@pytest.mark.parametrize("entry", [0.0, -1.0, np.nan])
@pytest.mark.parametrize("precondition", [False, True])
def test_cg_breakdown(entry, precondition):
    f = problem()
    f.gauss_newton = lambda *_: entry * np.eye(NET.size)
    result = gn.Newton(damping=0.0, precondition=precondition).minimize(f, NET.init())
    assert result.status == "cg_breakdown" and np.array_equal(result.theta, NET.init())


def test_non_finite_values():
    with pytest.raises(ValueError, match="theta has a value that is not finite"):
        gn.Newton().minimize(problem(), NET.init() * np.nan)
    with pytest.raises(ValueError, match="at the starting point"):
        gn.Newton().minimize(problem(dtype="float32"), NET.init() * 1e20)
    assert gn.Newton().minimize(problem(dtype="float32"), NET.init() * 1e6).status == "non_finite"
    result = gn.SGD(1e6, batch_size=1).minimize(problem(dtype="float32"), NET.init())
    assert (
        result.status == "non_finite"
        and np.isfinite(result.theta).all()
        and np.isfinite(result.value)
    )


SOLVERS = [
    gn.Newton(3, 0.5, 3),
    gn.Newton(3, 0.5, 3, precondition=True),
    gn.SGD(0.01, batch_size=5, epochs=3),
    gn.Adam(batch_size=5, epochs=3),
    gn.KFAC(3, batch_size=5, refresh=2),
]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
@pytest.mark.parametrize("loss", ["squared", "cross_entropy"])
def test_every_solver_takes_the_same_path_on_every_backend(fast_backend, solver, loss):
    expected = solver.minimize(problem(loss=loss), NET.init(), seed=4)
    assert expected.value < problem(loss=loss).value(NET.init())
    assert_close(
        solver.minimize(problem(fast_backend, loss=loss), NET.init(), seed=4).theta,
        expected.theta,
        1e-8,
    )


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
def test_seeds_and_callbacks(solver):
    first, again, other = (
        solver.minimize(problem("cpu"), NET.init(), seed).theta for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    result = solver.minimize(
        problem(), NET.init(), callback=lambda so_far: len(so_far.history) == 2
    )
    assert (result.status, len(result.history)) == ("stopped", 2)


def test_sgd_and_adam_follow_their_formulas():
    f, theta = problem(), NET.init()
    velocity = mean = square = 0
    by_sgd = by_adam = theta
    for step in range(3):
        velocity = 0.8 * velocity - 0.01 / (1 + 0.5 * step) * f.value_and_gradient(by_sgd)[1]
        by_sgd = by_sgd + velocity
        g = f.value_and_gradient(by_adam)[1]
        mean, square = 0.9 * mean + 0.1 * g, 0.999 * square + 0.001 * g * g
        by_adam = by_adam - 0.01 * mean / (1 - 0.9 ** (step + 1)) / (
            np.sqrt(square / (1 - 0.999 ** (step + 1))) + 1e-8
        )
    assert_close(gn.SGD(0.01, 0.8, 0.5, 12, 3).minimize(f, theta).theta, by_sgd, 1e-12)
    assert_close(gn.Adam(0.01, epochs=3).minimize(f, theta).theta, by_adam, 1e-9)


def test_sgd_cross_validates_on_stratified_folds(monkeypatch):
    X, y = bars(45)
    f, folds = gn.Objective(NET, X / 255, y, "squared", C=10.0, backend="cpu"), []
    merit = f.merit
    f.merit = lambda theta, rows: (folds.append(rows), merit(theta, rows))[1]
    monkeypatch.setattr(sgd, "RATES", (1e9, 1e-9, 0.01))
    result = gn.SGD(decay=0, batch_size=6, epochs=8).minimize(f, NET.init())
    assert result.history[-1].step_size == 0.01
    assert sorted(np.concatenate(folds[-5:])) == list(range(45))
    assert all(np.bincount(y[rows]).tolist() == [3, 3, 3] for rows in folds)


def estimated(f, damping):
    arrays = {}
    (factors := f.kronecker(arrays, "patches")).refresh(
        f.net.init(), np.random.default_rng(0), damping
    )
    return factors, {
        name.removeprefix("factor."): own for name, own in arrays.items() if "factor" in name
    }


def test_kronecker_factors_are_exact_for_a_linear_model(monkeypatch):
    monkeypatch.setattr(kronecker, "LEAST_DAMPING", 0)
    net = gn.Network((1, 3, 1), [gn.Dense(1)])
    f = gn.Objective(
        net,
        np.random.default_rng(0).random((9, 1, 3)),
        [0] * 9,
        "squared",
        C=np.inf,
        backend="numpy",
        dtype="float64",
    )
    v = np.arange(4.0)
    assert_close(estimated(f, 0.0)[0].solve(net.init(), f.gauss_newton(net.init()) @ v), v, 1e-8)


def test_kronecker_factors_of_a_convolution(monkeypatch):
    """With one class the noise is a sign, so only the sampling of positions is left."""
    monkeypatch.setattr(kronecker, "SAMPLED_PATCHES", 10**9)
    net = gn.Network((4, 4, 2), [gn.Conv(3, 3, pool=2), gn.Dense(1)])
    image = np.random.default_rng(0).standard_normal((4, 4, 2))
    f = gn.Objective(net, [image] * 4000, [0] * 4000, "squared", backend="numpy", dtype="float64")
    monkeypatch.setattr(kronecker.Factors, "sampled_images", 4000)
    factors = estimated(f, 0.0)[1]
    (filters, _), (dense, _) = net.unpack(net.init())
    padded = np.pad(image, ((1, 1), (1, 1), (0, 0)))
    patches = np.array(
        [np.r_[padded[y : y + 3, x : x + 3].ravel(), 1] for y, x in np.ndindex(4, 4)]
    )
    s = (patches[:, :-1] @ filters.reshape(3, -1).T).reshape(2, 2, 2, 2, 3)
    delta = ((s == s.max((1, 3), keepdims=True)) * (s > 0) * dense.reshape(2, 1, 2, 1, 3)).reshape(
        16, 3
    )
    assert_close(factors["conv1.A.0"], patches.T @ patches / 16, 0.02)
    assert_close(factors["conv1.S.0"], 2 * delta.T @ delta, 0.03)


def test_inverting_leaves_the_factors_undamped():
    f = problem()
    factors = estimated(f, 0.5)[1]
    first, second = factors, estimated(f, 50.0)[1]
    assert all(np.array_equal(first[name], second[name]) for name in factors)


@pytest.mark.parametrize("shift", [1e-3, -1.0])
def test_factors_are_inverted_alike_on_every_backend(backend, shift):
    """A negative shift has no Cholesky factor, which a GPU reports as NaN. There are more factors
    than it has streams."""
    device = backends.select(backend, "float64")
    all_rows = np.random.default_rng(0).standard_normal((40, 70))
    matrices = [rows.T @ rows for rows in (all_rows[:, :side] for side in (70, 41, 55, 70, 63, 48))]
    matrices = [each + shift * np.eye(len(each)) for each in matrices]
    with device.active():
        (zero,) = device.algebra.tallies(1)
        jobs = [
            Damping(device.asarray(each), zero, zero, 0.0, 0.0, device.algebra.empty(*each.shape))
            for each in matrices
        ]
        device.algebra.damped_inverses(jobs)
        for job, matrix in zip(jobs, matrices, strict=True):
            if backend == "cuda" and shift < 0:
                assert np.isnan(to_host(job.out)).all()
            else:
                assert_close(job.out, np.linalg.inv(matrix + TINY * np.eye(len(matrix))), 1e-9)


def test_nesterovs_rule_keeps_the_point_that_momentum_looks_ahead_to():
    algebra, rates = backends.select("numpy", "float64").algebra, np.array([0.1])
    (behind, ahead), (velocity, own) = np.ones((2, 3)), np.zeros((2, 3))
    for _ in range(4):
        algebra.update(momentum_step, behind, velocity, np.sin(behind + 0.9 * velocity), rates, 0.9)
        algebra.update(trusted_step, ahead, own, np.sin(ahead), rates, 1, 1, 0.0, 0.9, 1.0)
    assert_close(ahead, behind + 0.9 * velocity, 1e-14)


@pytest.mark.parametrize(("factors", "reach"), [("patches", 1.9), ("centred", 1.0)])
def test_kfac_looks_ahead_with_patch_factors(factors, reach):
    f, start = problem(), NET.init()
    plain, pushed = (
        gn.KFAC(1, momentum=momentum, factors=factors).minimize(f, start).theta - start
        for momentum in (0.0, 0.9)
    )
    assert_close(pushed, reach * plain, 1e-9)


def test_shrinking_falls_with_the_step_and_spares_frozen_layers(backend):
    f, start = problem(backend, trainable=2), NET.init()
    solver = gn.KFAC(4, trust=1e-30, shrink=0.2)  # so that it all but stands still
    frozen, trained = np.split(to_host(solver.minimize(f, start).theta), [f.first_trained])
    np.testing.assert_array_equal(frozen, start[: f.first_trained])
    assert frozen.any()
    assert_close(trained, 0.8 * 0.85 * 0.9 * 0.95 * start[f.first_trained :], 1e-12)


def test_kfac_refreshes_its_factors_ever_less_often():
    steps = [step for step in range(500) if refreshes_at(step, 10)]
    assert steps == [*range(0, 100, 10), *range(100, 300, 20), *range(320, 500, 40)]


def test_large_factors_are_cut_into_blocks(monkeypatch):
    monkeypatch.setattr(kronecker, "MAX_BLOCK", 4)
    f = problem()
    factors = estimated(f, 0.5)[1]
    assert max(map(len, factors.values())) == 4
    assert gn.KFAC(5, batch_size=4).minimize(f, NET.init()).value < 0.7 * f.value(NET.init())


@pytest.mark.parametrize("damping", [1e-2, 1e-12, 0.0])
def test_kfac_survives_singular_factors(backend, dtype, damping):
    """Constant pixels, dead units, no regulariser, and a last batch of one image."""
    X, y = bars(13)
    X[:, :3] = 7
    theta = NET.init()
    NET.unpack(theta)[0][1][:2] = -1e3
    for images, start in ((X / 255, theta), (np.zeros((13, *SHAPE)), 0 * theta)):
        f = gn.Objective(NET, images, y, "cross_entropy", np.inf, backend, dtype)
        result = gn.KFAC(3, batch_size=12, damping=damping).minimize(f, start)
        assert result.status == "max_iter" and np.isfinite(to_host(result.theta)).all()
        assert result.value < 1.05 * f.value(start)


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (gn.Newton, {"sample": 1.5}),
        (gn.Newton, {"sample": 0}),
        (gn.Newton, {"damping": -1}),
        (gn.Newton, {"max_iter": 2.5}),
        (gn.Newton, {"ratio_high": 0.1}),
        (gn.Newton, {"precondition": "yes"}),
        (gn.SGD, {"lr": 0}),
        (gn.Adam, {"beta2": 1}),
        (gn.KFAC, {"epochs": -1}),
    ],
)
def test_bad_settings(kind, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        kind(**setting)
