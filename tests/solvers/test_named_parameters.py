"""The solvers on a θ that holds filters and their gains, shared weights and statistics."""

import math

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.nn.names import Names
from gpunewton.solvers.batch_newton_start import start_from
from tests.named import NAMED, SHAPE, conv, dense, theta_of, use

X = np.random.default_rng(0).standard_normal((40, *SHAPE))
Y = X[:, :3, 0, 0].argmax(axis=1)


def objective(net):
    return gn.Objective(net, X, Y, C=10.0, backend="numpy", dtype="float64")


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize(
    "solver",
    [
        gn.Newton(5, 1.0, 10),
        gn.BatchNewton(5, shrink=0.01),
        gn.KFAC(5, batch_size=10, shrink=0.01),
        gn.KFAC(5, batch_size=10, factors="centred"),
        gn.Adam(0.01, batch_size=10),
    ],
    ids=lambda solver: solver.name,
)
def test_a_solver_descends_and_moves_only_what_trains(name, solver):
    f = objective(NAMED[name])
    theta = theta_of(f.net)
    result = solver.minimize(f, theta)
    assert result.value < 0.95 * f.value(theta)
    assert np.array_equal(result.theta[: f.first_trained], theta[: f.first_trained])


def test_the_blank_loss_keeps_the_variance_that_a_norm_divides_by():
    statistics = (use(f"running_{part}", 4, trains=False) for part in ("mean", "var"))
    norm = gn.Scale(names=Names(use("gain", 4), use("shift", 4), *statistics, 0.0))
    f = objective(gn.Network(SHAPE, [conv("a", 4, 2), norm, dense("out", 3, 96)]))
    with f.active():
        _, blank = start_from(f, theta_of(f.net), np.arange(8))
    assert blank == pytest.approx(math.log(3))
