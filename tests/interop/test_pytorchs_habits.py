"""What a PyTorch user is likely to try on an imported model works, or says what to do."""

import copy
import warnings

import numpy as np
import pytest

import gpunewton as gn
from tests.helpers import assert_close, optional
from tests.modules import SHAPE, X, Y, module_with, tensor_of, trained

torch = optional("torch")
nn = torch.nn
SET = torch.utils.data.TensorDataset(tensor_of(X), torch.tensor(Y))


class Tripled(nn.Module):
    def forward(self, images):
        return 3 * images.tanh()


@pytest.fixture(scope="module")
def model():
    return gn.Classifier.from_torch(trained(), SHAPE, backend="numpy")


def loss_of(module):
    return nn.functional.cross_entropy(module(SET.tensors[0]), SET.tensors[1])


def test_a_state_dict_becomes_weights_and_keeps_the_constants_of_the_code():
    first, other = (module_with("linear", seed).insert(4, Tripled()) for seed in (0, 1))
    net, theta = gn.from_torch(first, SHAPE)
    given = theta.copy()
    found = net.with_parameters(theta, other.state_dict())
    value = gn.Objective(net, X, Y, backend="numpy", dtype="float64").value(found)
    assert value == pytest.approx(loss_of(other).item(), 1e-12) and np.array_equal(theta, given)


def test_a_direction_by_name_gives_autograds_product(model):
    module, net = trained(), model.network_
    weight = module[4].weight
    v = torch.randn_like(weight)
    (gradient,) = torch.autograd.grad(loss_of(module), weight, create_graph=True)
    (expected,) = torch.autograd.grad((gradient * v).sum(), weight)
    H = model.objective(X, Y).hessian(model.theta_)
    product = H @ net.direction({"4.weight": v, "0.bias": None})
    assert_close(net.parameters(product)["4.weight"], expected.numpy(), 1e-9)
    assert_close(H.block("4.weight") @ v.flatten(), expected.numpy().ravel(), 1e-9)


def test_a_flat_tensor_is_refused_where_its_order_could_be_wrong(model):
    f, flat = model.objective(X[:4], Y[:4]), torch.tensor(model.theta_)
    G = f.gauss_newton(model.theta_)
    for call in f.value, f.hessian, G.__matmul__, G.solve, model.network_.parameters:
        with pytest.raises(ValueError, match="another order than parameters_to_vector"):
            call(flat)
    dense = nn.Sequential(nn.Linear(5, 4), nn.ReLU(), nn.Linear(4, 3))
    net, theta = gn.from_torch(dense, (5,))
    flat = nn.utils.parameters_to_vector(dense.parameters())
    assert np.array_equal(net.check_vector("theta", flat), theta)
    dense[2].bias.requires_grad_(False)
    with pytest.raises(ValueError, match="another order"):
        gn.from_torch(dense, (5,))[0].check_vector("theta", flat)


def test_the_objective_follows_the_settings(model, tmp_path):
    net, theta = model.network_, model.theta_
    plain, gradient = model.objective(X, Y).value_and_gradient(theta)
    head = np.concatenate([part.ravel() for part in net.head(theta)])
    expected = plain + head @ head / (2 * 0.1 * len(X))
    copy.copy(model).set_params(solver=gn.BatchNewton(0)).fit(X, Y).save(tmp_path / "fitted")
    copy.copy(model).set_params(trainable="head", C=0.1).save(tmp_path / "set")
    for each in (
        gn.Classifier.from_torch(trained(), SHAPE, backend="numpy", trainable="head", C=0.1),
        gn.load(tmp_path / "fitted", "numpy").set_params(trainable="head", C=0.1),
        gn.load(tmp_path / "set", "numpy"),
    ):
        value, own = each.objective(X, Y).value_and_gradient(theta)
        assert value == pytest.approx(expected, 1e-12) and not own[: -len(head)].any()
    assert each.set_params(C=2).C_ == 2
    narrow = copy.copy(model).set_params(dtype="float32").objective(X, Y)
    found = narrow.value_and_gradient(theta)[1]
    assert found.dtype == np.float32
    assert_close(found, gradient, 1e-4)


def test_a_count_that_reaches_only_the_head_says_so():
    module = module_with("mean").append(nn.Linear(3, 3).double())
    model = gn.Classifier.from_torch(module, SHAPE, backend="numpy")
    for call in (
        lambda: gn.influence(model, X, Y, X[:1], Y[:1], trainable=2),
        lambda: gn.Laplace(model, 2).fit(X, Y),
        lambda: copy.copy(model).set_params(trainable=2, solver=gn.KFAC(0)).fit(X, Y),
    ):
        with pytest.warns(UserWarning, match="covers the output layer alone.*3 reaches"):
            call()
    with warnings.catch_warnings(action="error"):
        for trainable in 1, 3, "head":
            model.network_.warn_if_only_the_head(trainable)


def test_score_tells_of_labels_that_are_no_class(model):
    with pytest.warns(UserWarning, match=r"lacks \(3\), and count as wrong; the classes are 0, 1"):
        assert model.score(X, Y + 1) == (model.predict(X) == Y + 1).mean()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.network_.direction({"4.wieght": 0}), "the nearest is '4.weight'"),
        (lambda m: m.network_.direction({"4.weight": np.ones((5, 3, 3, 4))}), "must have shape"),
        (lambda m: m.network_.direction([np.ones(3)]), "a dict of arrays by name"),
        (lambda m: m.network_.pack(trained().state_dict()), "with_parameters"),
        (lambda m: m.set_params(loss="squared").objective(X, Y), "are for 'cross_entropy'"),
        (lambda m: m.predict(tensor_of(X)), r"X.permute\(0, 2, 3, 1\)"),
        (lambda m: m.objective(X, np.ones((len(X), 3))), "task='multilabel'"),
        (lambda m: m.objective(X, np.full((len(X), 3), 1 / 3)), "soft labels"),
        (lambda m: m.objective(X, Y + 1), "lacks: 3. Its own are 0, 1, 2"),
        (lambda m: m.score(list(SET)), "X has images and their labels together"),
        (lambda m: m.score(list(torch.utils.data.DataLoader(SET, 8))), "labels together"),
        (lambda m: gn.influence(m, SET, SET[0]), "T has images and their labels together"),
        (lambda m: gn.influence(m, SET, SET, "all"), "as trainable='all'"),
        (lambda m: m.from_torch(trained(), tensor_of(X[:1])), r"array of shape \(1, 1, 8, 8\)"),
        (lambda m: m.from_torch(trained(), SHAPE, trainable="last"), "trainable"),
    ],
)
def test_refusals(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(copy.copy(model))
