"""Posteriors, influence, audits, heat maps and the commands on a module as it was imported."""

import csv
import pickle

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.curvature.heat_map import heat_maps
from tests.helpers import assert_close, optional
from tests.modules import SHAPE, X, Y, answers, module_with, tensor_of, trained

torch = optional("torch")
NAMES = ["upright", "flat", "diagonal"]


def classifier(module, backend="numpy", **settings):
    return gn.Classifier.from_torch(module, SHAPE, backend=backend, **settings)


def jacobian(module, images, parameters):
    """(images, outputs, entries of those parameters), by autograd."""
    outputs = module(tensor_of(images))
    rows = (torch.autograd.grad(each, parameters, retain_graph=True) for each in outputs.flatten())
    flat = torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])
    return flat.reshape(*outputs.shape, -1).numpy()


def gauss_newton(module, parameters):
    """Of the summed cross-entropy."""
    J = jacobian(module, X, parameters)
    shares = torch.tensor(answers(module)).softmax(1).numpy()
    B = shares[:, :, None] * (np.eye(3) - shares[:, None])
    return np.einsum("nip,nij,njq->pq", J, B, J)


@pytest.mark.parametrize("tool", ["Laplace", "influence", "audit"])
def test_a_bare_module_is_sent_to_from_torch(tool):
    module = module_with("linear")
    calls = {
        "Laplace": lambda: gn.Laplace(module).fit(X, Y),
        "influence": lambda: gn.influence(module, X, Y, X, Y),
        "audit": lambda: gn.audit(module, X, Y),
    }
    with pytest.raises(ValueError, match=r"a Sequential; wrap it first, as .*from_torch"):
        calls[tool]()


def test_a_posterior_is_autograds_under_the_likeliest_prior():
    module = trained()
    parameters = list(module[-1].parameters())
    G = gauss_newton(module, parameters)
    posterior = gn.Laplace(classifier(module)).fit(X, Y)
    prior, values = posterior.prior_precision_, np.linalg.eigvalsh(G)
    length2 = sum(float(each.detach().square().sum()) for each in parameters)
    assert prior == pytest.approx((values / (values + prior)).sum() / length2, 1e-6)
    J = jacobian(module, X[:5], parameters)
    J -= J.mean(axis=1, keepdims=True)  # which a softmax ignores
    variances = np.einsum("nip,pq,niq->n", J, np.linalg.inv(G + prior * np.eye(len(G))), J) / 3
    assert_close(posterior.uncertainty(X[:5]), np.sqrt(variances), 1e-6)


def check_every_tool(head, backend, tmp_path):
    module = trained(head)
    model = classifier(module, backend)
    spreads = []
    for trainable in "head", "all":
        gn.Laplace(model, trainable).fit(X, Y).save(tmp_path / "posterior")
        posterior = pickle.loads(pickle.dumps(gn.load(tmp_path / "posterior", backend)))
        assert 0.01 < posterior.prior_precision_ < 100
        assert np.array_equal(posterior.predict(X), answers(module).argmax(1))
        spreads.append(np.median(posterior.uncertainty(X)))
        assert np.median(posterior.uncertainty(5 * X)) > 2 * spreads[-1]
        effects = gn.influence(model, X, Y, X[:6], Y[:6], trainable)
        is_alike = Y[:6, None] == Y
        assert (np.diag(effects) > 0).all()
        assert effects[is_alike].mean() > abs(effects[~is_alike].mean())
    assert 0 < spreads[0] < spreads[1]
    wrong = np.where(np.arange(len(Y)) == 7, 2, Y)
    assert gn.audit(model, X, wrong).suspicion.argmax() == 7


@pytest.mark.sweep_with("linear")
@pytest.mark.parametrize("head", ["linear", "no bias", "mean"])
def test_every_tool_works_under_each_kind_of_head(head, tmp_path):
    check_every_tool(head, "numpy", tmp_path)


def test_every_tool_works_on_a_gpu(cupy, tmp_path):
    check_every_tool("mean", "cuda", tmp_path)


def test_the_head_of_a_convolution_and_a_mean_is_that_convolution():
    module = trained("mean")
    model = classifier(module, C=1.0)
    net = model.network_
    assert net.size - net.parameters_before(net.frozen_layers("head")) == 3 * 5 + 3
    parameters = list(module[-3].parameters())
    slopes = torch.tensor(answers(module)).softmax(1).numpy() - np.eye(3)[Y]
    gradients = np.einsum("ni,nip->np", slopes, jacobian(module, X, parameters))
    G = gauss_newton(module, parameters) + np.eye(18)
    expected = gradients[:6] @ np.linalg.solve(G, gradients.T)
    found = gn.influence(model, X, Y, X[:6], Y[:6])
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.9


def test_a_heat_map_is_how_far_the_modules_output_falls():
    module = trained()
    (found,) = heat_maps(classifier(module), X[:1], np.eye(3)[:1])
    maps = module[:4](tensor_of(X[:1])).repeat(17, 1, 1, 1).flatten(2)
    maps[range(1, 17), :, range(16)] = 0
    scores = module[4:](maps.unflatten(2, (4, 4)))[:, 0].detach().numpy()
    assert_close(found.falls.ravel(), scores[0] - scores[1:], 1e-10)


@pytest.mark.parametrize("head", ["linear", "sigmoid"])
def test_a_regressors_noise_comes_from_other_images_or_else_with_a_warning(head):
    module = module_with(head)
    model = gn.Regressor.from_torch(module, SHAPE, backend="numpy")
    rng = np.random.default_rng(0)
    V = rng.permutation(np.repeat(X, 4, axis=0))
    y, v = (rng.normal(answers(module, own), s) for own, s in ((X, 0.001), (V, 0.01)))
    with pytest.warns(UserWarning, match="too narrow.*validation="):
        assert gn.Laplace(model).fit(X, y).noise_ == pytest.approx(0.001, 0.45)
    posterior = gn.Laplace(model).fit(X, y, validation=(V, v))
    assert posterior.noise_ == pytest.approx(0.01, 0.3)
    assert_close(posterior.predict(X), answers(module), 1e-12)
    assert np.isfinite(gn.influence(model, X, y, V[:2], v[:2])).all()
    y[7] += 1
    assert gn.audit(model, X, y).flagged[7]
    with pytest.raises(ValueError, match="validation must be a pair"):
        gn.Laplace(model).fit(X, y, validation=V)


def test_the_commands_take_its_file(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = trained("mean")
    classifier(module, classes=NAMES).fit_familiarity(X).save("model")
    np.savez("data.npz", x=X, y=np.array(NAMES)[Y])
    np.save("new.npy", X[:2])

    def table(command):
        return list(csv.DictReader(run(f"{command} --backend numpy").out.splitlines()))

    def check_predictions():
        rows = table("predict model data.npz --proba --reject 0")
        shares = np.array([[float(row[f"p({name})"]) for name in NAMES] for row in rows])
        assert_close(shares, torch.tensor(answers(module)).softmax(1).numpy(), 1e-10)

    check_predictions()
    accuracy = (answers(module).argmax(1) == Y).mean()
    assert f"{accuracy:.1%}" in run("evaluate model data.npz --backend numpy").out
    assert len(table("audit model data.npz")) == len(X)
    reasons = table("explain model data.npz new.npy")
    assert reasons[0]["label"] == NAMES[answers(module)[0].argmax()]
    before = answers(module)
    run("train data.npz --out model --warm-start --epochs 1 --backend numpy")
    tuned = gn.load("model")
    gn.to_torch(tuned.network_, tuned.theta_, into=module)
    assert not np.allclose(answers(module), before)
    check_predictions()
