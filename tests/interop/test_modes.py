"""Batch normalisation follows its module's mode, and its statistics go back into the module."""

import numpy as np
import pytest

import gpunewton as gn
from tests.helpers import assert_close, optional

torch = optional("torch")
nn, F = torch.nn, torch.nn.functional
SHAPE = (6, 6, 2)
RNG = np.random.default_rng(0)
X, Y = 1 + RNG.standard_normal((64, *SHAPE)), np.arange(64) % 3
X[np.arange(64), Y] += 1
IMAGES = torch.tensor(X).permute(0, 3, 1, 2)


def around(*norms):
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 4, 3, bias=False), *norms, nn.ReLU(), nn.Flatten(), nn.Linear(64, 3)
    module = nn.Sequential(*layers).double()
    with torch.no_grad():
        module(3 * IMAGES)  # for running statistics that suit other images
    return module


def state_of(module):
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}


def changed(module, before):
    return {name for name, tensor in module.state_dict().items() if not tensor.equal(before[name])}


class Functional(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(4))
        self.register_buffer("variance", torch.ones(4))

    def forward(self, x):
        return F.batch_norm(x, self.mean, self.variance, training=self.training)


class Frozen(nn.BatchNorm2d):
    """In training mode it keeps statistics of its own making, which it does not use."""

    def forward(self, x):
        if self.training:
            self.running_mean += 1
            self.running_var = self.running_var + 1
        return F.batch_norm(x, self.running_mean, self.running_var, self.weight, self.bias)


def test_each_norm_follows_its_own_mode_and_the_module_stays_as_it_was():
    norms = nn.BatchNorm2d(4, 0.1), nn.BatchNorm2d(4).eval(), Frozen(4), Functional()
    module = around(*norms, Functional().eval(), nn.SyncBatchNorm(4, affine=False))
    before, modes = state_of(module), [part.training for part in module.modules()]
    net, theta = gn.from_torch(module, SHAPE)
    assert not changed(module, before) and [part.training for part in module.modules()] == modes
    means = [norm.uses["mean"].parameter.name for norm in net.batch_norms()]
    assert means == ["1.running_mean", "4.mean", "6.running_mean"]
    fixed, same = gn.from_torch(module.eval(), SHAPE)
    assert fixed == net.with_fixed_statistics() and not fixed.batch_norms()
    assert np.array_equal(theta, same)
    assert_close(net.plain_outputs(theta, X), module(IMAGES).detach().numpy(), 1e-12)


@pytest.mark.sweep_with("cuda")
def test_on_batches_the_gradient_is_that_of_training_mode(backend):
    shared = nn.BatchNorm2d(4)
    module = around(
        shared, nn.Tanh(), shared, nn.BatchNorm2d(4).eval(), nn.BatchNorm2d(4, affine=False)
    )
    module.insert(-1, nn.BatchNorm1d(64).double())
    module[-2].weight.data.normal_()
    shared.bias.requires_grad_(False)
    net, theta = gn.from_torch(module, SHAPE)
    f = gn.Objective(net, X[:16], Y[:16], backend=backend, dtype="float64").on_batches()
    F.cross_entropy(module(IMAGES[:16]), torch.tensor(Y[:16])).backward()
    trained = {name: each.grad for name, each in module.named_parameters() if each.requires_grad}
    expected = net.theta_of({name: each.numpy() for name, each in trained.items()})
    assert_close(f.value_and_gradient(theta)[1], expected, 1e-10)


def test_a_norm_over_all_channels_at_once_says_that_it_stays_fixed():
    module = nn.Sequential(
        nn.Unflatten(1, (1, 5)), nn.BatchNorm1d(1), nn.Flatten(), nn.Linear(5, 2)
    )
    with pytest.warns(UserWarning, match="layer 1, BatchNorm1d will keep its statistics"):
        assert not gn.from_torch(module, (5,))[0].batch_norms()


def trained_and_put_back(module, solver):
    net, theta = gn.from_torch(module, SHAPE)
    f = gn.Objective(net, X, Y, C=1.0, backend="numpy", dtype="float64")
    theta = solver.minimize(f, theta).theta
    gn.to_torch(net, theta, into=module)
    return f.outputs(theta)


@pytest.mark.parametrize("solver", [gn.KFAC(2), gn.BatchNewton(2), gn.Newton(3, 1.0)], ids=repr)
def test_after_training_both_modes_give_the_networks_outputs(solver):
    module = around(nn.BatchNorm2d(4))
    expected = trained_and_put_back(module, solver)
    assert module.training
    for mode in False, True:
        assert_close(module.train(mode)(IMAGES).detach().numpy(), expected, 1e-9)


def test_a_norm_in_eval_keeps_its_statistics():
    module = around(nn.BatchNorm2d(4).eval(), nn.BatchNorm2d(4, affine=False))
    before = state_of(module)
    trained_and_put_back(module, gn.KFAC(1))
    statistics = {name for name in changed(module, before) if "running" in name}
    assert statistics == {"2.running_mean", "2.running_var"}


OWN = gn.Network(
    SHAPE,
    [
        *[gn.Whiten(), gn.Conv(4, 3, relu=False, identity=True), gn.BatchNorm(epsilon=0.1)],
        gn.Residual([gn.Conv(4, 1), gn.BatchNorm()], [gn.LayerNorm()]),
        *[gn.Dense(5, relu=False), gn.BatchNorm(), gn.Dense(3)],
    ],
)


def fitted(*network, **settings):
    settings |= {"solver": gn.KFAC(1), "preprocess": "none", "backend": "numpy", "dtype": "float64"}
    return gn.Classifier(*network, **settings).fit(X, Y, validation=(X[:9] + 0.1, Y[:9]))


def test_our_own_layers_become_a_module_that_trains_alike_and_takes_them_back():
    model = fitted(OWN)
    assert_close(model.to_torch()(torch.tensor(X)).detach(), model.decision_function(X), 1e-10)
    module = gn.to_torch(OWN, model.theta_, into=gn.to_torch(OWN, OWN.init()))
    assert_close(module(IMAGES).detach().numpy(), model.decision_function(X), 1e-10)
    assert not module[0].weight.requires_grad
    expected = OWN.in_training().plain_outputs(model.theta_, X[:16])
    assert_close(module.train()(IMAGES[:16]).detach().numpy(), expected, 1e-10)


def test_a_pretrained_model_of_our_own_keeps_its_statistics(tmp_path):
    first = fitted(OWN)
    first.save(tmp_path / "model")
    before = OWN.parameters(first.theta_)
    for trainable in "all", 5:
        tuned = fitted(pretrained=tmp_path / "model", trainable=trainable)
        tuned.save(tmp_path / "model")
        after = tuned.network_.parameters(tuned.theta_)
        assert after.keys() == before.keys()
        for name in before:
            stays = name.startswith("whiten") or name.endswith(("mean", "variance"))
            assert not stays or np.array_equal(after[name], before[name]), name
        assert not np.array_equal(after["norm3.weight"], before["norm3.weight"])
