"""Laplace against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import gpunewton as gn
from gpunewton.curvature import head, head_inverse
from tests.curvature.rows import EXACT, VALUES, T, X, Y, fitted
from tests.engine.measuring import differences
from tests.helpers import LAYERS, assert_close, bars


def without_reference(model):
    """To such a model no image is unfamiliar, so all have the posterior's own variances."""
    return model._with_model(replace(model.model_, reference=None))


def with_ones(rows):
    return np.c_[rows, np.ones(len(rows))]


def test_features_get_a_cross_entropy_head_whatever_their_scale(tmp_path):
    model = gn.Classifier(backend="cpu").fit(X, Y)
    assert model.network_.layers == (gn.Dense(3),) and model.score(X, Y) > 0.6
    tiny = gn.Classifier(backend="cpu").fit(X * 1e-4 - 1e-3, Y)
    assert_close(tiny.predict_proba(T * 1e-4 - 1e-3), model.predict_proba(T), 1e-3)
    model.save(tmp_path / "model")
    assert np.array_equal(
        gn.load(tmp_path / "model", "cpu").predict_proba(T), model.predict_proba(T)
    )
    with pytest.raises(ValueError, match="input_shape"):
        gn.Classifier().fit(X.astype(np.uint8), Y)


def test_embed_gives_the_output_layers_inputs(backend):
    images, y = bars(9)
    model = gn.Classifier(LAYERS, gn.Newton(0), backend=backend, dtype="float64").fit(images, y)
    weight, bias = model.network_.unpack(model.theta_)[-1]
    assert_close(model.embed(images) @ weight.T + bias, model.decision_function(images), 1e-12)


def test_a_models_objective_is_the_one_that_it_minimised():
    model = fitted(class_weight="balanced", loss="squared")
    value, gradient = model.objective(X, Y).value_and_gradient(model.theta_)
    assert value == pytest.approx(model.history_[-1].value) and np.abs(gradient).max() < 1e-7
    with pytest.raises(ValueError, match="class that the model lacks"):
        model.objective(X, Y + 1)


def test_the_posterior_of_a_head_is_the_dense_one(backend):
    model = without_reference(fitted()).set_params(backend=backend)
    posterior = gn.Laplace(model).fit(X, Y)
    features = with_ones(model.embed(X))
    shares = model.predict_proba(X)
    H = sum(
        np.kron(np.diag(p) - np.outer(p, p), np.outer(z, z))
        for p, z in zip(shares, features, strict=True)
    )
    loss = -np.log(shares[np.arange(60), Y]).sum()

    def log_evidence(prior):
        logdet = np.linalg.slogdet(H / prior + np.eye(18))[1]
        return -loss - prior * model.theta_ @ model.theta_ / 2 - logdet / 2

    prior = posterior.prior_precision_
    assert posterior.log_evidence_ == pytest.approx(log_evidence(prior), rel=1e-9)
    assert log_evidence(0.99 * prior) < log_evidence(prior) > log_evidence(1.01 * prior)
    J = np.array([np.kron(np.eye(3) - 1 / 3, z) for z in with_ones(model.embed(T))])
    variances = np.einsum("ika,ab,ikb->ik", J, np.linalg.inv(H + prior * np.eye(18)), J)
    assert_close(posterior.uncertainty(T), np.sqrt(variances.mean(axis=1)), 1e-9)
    moderated = posterior.predict_proba(10 * T)
    assert (moderated.max(axis=1) < model.predict_proba(10 * T).max(axis=1)).all()
    assert np.array_equal(posterior.predict(10 * T), moderated.argmax(axis=1))


@pytest.mark.parametrize("most_exact", [head_inverse.MOST_EXACT, 9])
def test_variances_are_those_of_the_dense_inverse(backend, most_exact, monkeypatch):
    monkeypatch.setattr(head_inverse, "MOST_EXACT", most_exact)
    model = fitted().set_params(backend=backend)
    place, seen = head.Workplace(model), head.seen_by(model, X, Y)
    features = with_ones(model.embed(X))
    components = features @ np.linalg.eigh(features.T @ features)[1][:, ::-1]
    B = np.array([np.diag(p) - np.outer(p, p) for p in model.predict_proba(X)])
    leading, others = np.split(components, [most_exact // 3], axis=1)
    exact = sum(np.kron(np.outer(z, z), each) for z, each in zip(leading, B, strict=True))
    H = block_diag(exact, np.kron(others.T @ others, B.mean(axis=0)))
    contrasts = np.array([[1, -1, 0], [0.5, 0.2, 2]])
    J = np.array([np.kron(z, contrasts) for z in components])
    expected = np.einsum("ika,ab,ikb->ik", J, np.linalg.inv(H + 0.7 * np.eye(18)), J)
    inverse = head_inverse.HeadCurvature(place, seen).inverse(0.7)
    assert_close(inverse.variances(place, seen.features, contrasts), expected, 1e-10)


def test_two_classes_get_the_mean_over_the_variance_that_is_not_usual():
    model = fitted(y=Y == 0)
    posterior = gn.Laplace(model).fit(X, Y == 0)
    far = 3 * T - 8
    usual = 4 * np.mean(
        posterior._posterior.numbers["high_variances"]
    )  # of the outputs' difference
    further = np.maximum(4 * posterior.uncertainty(far) ** 2 - usual, 0)
    spread = np.sqrt(further / (1 + np.pi / 8 * usual))
    draws = model.decision_function(far) + spread * np.random.default_rng(0).standard_normal(
        (20_000, 1)
    )
    mean = (1 / (1 + np.exp(-draws))).mean(axis=0)
    assert np.abs(posterior.predict_proba(far)[:, 1] - mean).max() < 0.02
    assert np.abs(model.predict_proba(far)[:, 1] - mean).max() > 0.05


@pytest.mark.parametrize("most_exact", [head_inverse.MOST_EXACT, 2])
def test_error_bars_are_those_of_bayesian_least_squares(most_exact, monkeypatch):
    """Under the squared loss every image has the same B, so nothing is approximate."""
    monkeypatch.setattr(head_inverse, "MOST_EXACT", most_exact)
    model = without_reference(fitted(gn.Regressor, y=VALUES))
    posterior = gn.Laplace(model).fit(X, VALUES)
    error = model.model_.record.held_out.error_bounds[0] / 1.959964
    A, B = with_ones(model.embed(X)), with_ones(model.embed(T))
    prior = posterior.prior_precision_ * (error / VALUES.std()) ** 2
    leverages = (B @ np.linalg.inv(A.T @ A + prior * np.eye(6)) * B).sum(axis=1)
    values, spreads = posterior.predict(T, return_std=True)
    assert_close(values, model.predict(T), 1e-9)
    assert_close(spreads, posterior.noise_ * np.sqrt(1 + leverages), 1e-6)
    assert posterior.noise_ < error and spreads.mean() == pytest.approx(error, rel=0.05)


def test_the_posterior_over_all_layers_is_that_of_the_kronecker_operator(backend, tmp_path):
    images, y = bars(24)
    layers = [*LAYERS[:-1], gn.LayerNorm()]
    model = without_reference(gn.Classifier(layers, gn.KFAC(3), C=np.inf, **EXACT).fit(images, y))
    f = model.objective(images, y)
    K = f.gauss_newton(model.theta_).kronecker()
    J = differences(model.objective(images[:4], y[:4]).outputs, model.theta_)
    J -= J.mean(axis=1, keepdims=True)

    posterior = gn.Laplace(model.set_params(backend=backend), "all").fit(images, y)
    solved = K.solve(J.reshape(12, -1).T, posterior.prior_precision_ / 24) / 24
    variances = (J * solved.T.reshape(J.shape)).sum(axis=2)
    assert_close(posterior.uncertainty(images[:4]), np.sqrt(variances.mean(axis=1)), 1e-6)
    posterior.save(tmp_path / "posterior")
    loaded = gn.load(tmp_path / "posterior", backend)
    assert (loaded.trainable, loaded.log_evidence_) == ("all", posterior.log_evidence_)
    assert np.array_equal(loaded.predict_proba(images), posterior.predict_proba(images))


def test_a_saved_posterior_stands_alone(tmp_path):
    model = gn.Regressor(backend="cpu").fit(X, np.c_[VALUES, Y])
    posterior = gn.Laplace(model).fit(X, np.c_[VALUES, Y])
    expected = posterior.predict(T, return_std=True)
    model.fit(X, Y)
    posterior.save(tmp_path / "posterior")
    assert np.array_equal(gn.load(tmp_path / "posterior", "cpu").predict(T, True), expected)


@pytest.mark.parametrize(
    ("job", "kind", "message"),
    [
        (lambda: gn.Laplace("model").fit(X, Y), ValueError, "fitted Classifier or Regressor"),
        (lambda: gn.audit(gn.Classifier(), X, Y), ValueError, "not fitted"),
        (lambda: gn.Laplace(fitted()).uncertainty(T), ValueError, "not fitted"),
        (lambda: gn.Laplace(fitted()).fit(X, Y).predict(T, True), ValueError, "for a Regressor"),
        (lambda: gn.Laplace(fitted()).fit(X, Y[1:]), ValueError, "60"),
    ],
)
def test_bad_requests_name_their_cause(job, kind, message):
    with pytest.raises(kind, match=message):
        job()
