"""A default `fit` keeps as much of its change to an imported module as held-out images support."""

import copy

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.estimators.restraint import surest_gain
from tests.helpers import assert_close, optional

torch = optional("torch")
rng = np.random.default_rng(0)
TRUE = rng.standard_normal((3, 12)) / 2
X = rng.standard_normal((2000, 12))
Y = (X @ TRUE.T + rng.gumbel(size=(len(X), 3))).argmax(1)  # drawn from the softmax
MOVED = (Y + 1) % 3
NEW, MORE, TEST = slice(40), slice(100), slice(500, None)


@pytest.fixture(scope="module")
def best():
    """No model does better on Y."""
    module = torch.nn.Linear(12, 3, bias=False).double()
    module.weight.data = torch.tensor(TRUE)
    return gn.Classifier.from_torch(module, (12,), backend="numpy")


@pytest.fixture(scope="module")
def adapted(best):
    return copy.copy(best).fit(X[MORE], MOVED[MORE])


def log_loss(model, y):
    return model.objective(X[TEST], y[TEST]).value(model.theta_)


def test_a_few_images_of_the_same_kind_do_no_harm(best, tmp_path):
    named = copy.copy(best).set_params(solver=gn.BatchNewton()).fit(X[NEW], Y[NEW])
    assert named.status_ == "converged" and log_loss(named, Y) > 1.5 * log_loss(best, Y)
    with pytest.warns(UserWarning, match="weights stay as they were"):
        model = copy.copy(best).fit(X[NEW], Y[NEW])
    assert model.status_ == "unchanged" and np.array_equal(model.theta_, best.theta_)
    model.save(tmp_path / "model")
    assert gn.load(tmp_path / "model").solver == "auto"


def test_new_labels_are_learnt_by_a_share_of_the_named_runs_change(best, adapted):
    assert best.score(X[TEST], MOVED[TEST]) < 0.2 and adapted.score(X[TEST], MOVED[TEST]) > 0.5
    named = copy.copy(best).set_params(solver=gn.BatchNewton()).fit(X[MORE], MOVED[MORE])
    share = adapted.model_.record.kept_share
    assert 0 < share < 1 and log_loss(adapted, MOVED) < log_loss(named, MOVED)
    assert_close(adapted.theta_, best.theta_ + share * (named.theta_ - best.theta_), 1e-12)


def test_a_named_length_is_run_in_full(best):
    model = copy.copy(best).set_params(solver__epochs=2).fit(X[NEW], Y[NEW])
    named = copy.copy(best).set_params(solver=gn.BatchNewton(2)).fit(X[NEW], Y[NEW])
    assert len(model.history_) == 2 and np.array_equal(model.theta_, named.theta_)


def test_it_resumes_exactly_from_its_own_result(best, adapted, tmp_path):
    model, data, path = copy.copy(best), (X[MORE], MOVED[MORE]), tmp_path / "checkpoint"
    model.fit(*data, checkpoint=path, callback=lambda so_far: len(so_far.history) == 3)
    for _ in range(2):
        model.fit(*data, checkpoint=path, resume=True)
        assert np.array_equal(model.theta_, adapted.theta_)


def test_one_image_is_no_evidence(best):
    with pytest.warns(UserWarning, match="weights stay as they were"):
        assert np.array_equal(copy.copy(best).fit(X[:1], MOVED[:1]).theta_, best.theta_)


def test_a_gain_must_exceed_its_standard_error():
    by_chance, steady, broken = [-3, 2, 2, 1], [0.9, 0.8, 0.9, 0.8], [np.nan] * 4
    losses = np.column_stack([np.ones(4), by_chance, broken, steady])
    assert surest_gain(losses, np.ones(4)) == 3 and surest_gain(losses[:, :3], np.ones(4)) == 0
