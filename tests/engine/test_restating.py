"""The statistics that Newton's method ends with, having stepped with fixed ones."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.nn.names import Names, Parameter, Use
from gpunewton.nn.nodes import IMAGES
from gpunewton.support.arrays import to_host
from tests.helpers import assert_close, interrupt_after

RNG = np.random.default_rng(0)
X, Y = 1 + RNG.standard_normal((40, 6, 6, 2)), np.arange(40) % 3
X[np.arange(40), Y] += 2
SOLVER = gn.Newton(3, 1.0, 10, 0.1)


def network(*norms):
    first, second = norms or (gn.BatchNorm(), gn.BatchNorm(epsilon=0.1))
    layers = [gn.Conv(4, 3, relu=False), first, gn.Activation("relu")]
    return gn.Network(X.shape[1:], [*layers, gn.Conv(4, 3, pool=2), second, gn.Dense(3)])


def norm(name, weight=True, bias=True, gain=None):
    def use(owner, role, trains):
        return None if trains is None else Use(Parameter(f"{owner}.{role}", (4,), trains))

    statistics = use(name, "mean", False), use(name, "variance", False)
    learnt = use(gain or name, "weight", weight), use(name, "bias", bias)
    return gn.BatchNorm(names=Names(*learnt, *statistics))


def inputs_of_norms(net, theta):
    """As rows."""
    values = {IMAGES: X}
    for node in net.nodes:
        weights = net.weights_of(node, theta) if node.parameter_count else None
        values[node.index] = node.forward(weights, [values[source] for source in node.reads])
    return [values[node.reads[0]].reshape(-1, 4) for node in net.batch_norms()]


def last_step_and_result(net, backend="numpy", trainable="all"):
    """Each by name, once their outputs are shown to be the same."""
    f = gn.Objective(net, X, Y, C=1.0, backend=backend, dtype="float64", trainable=trainable)
    seen = []
    result = SOLVER.minimize(f, net.init(), callback=seen.append)
    last, theta = to_host(seen[-1].theta), to_host(result.theta)
    assert_close(net.plain_outputs(theta, X), net.plain_outputs(last, X), 1e-12)
    assert_close(result.value, f.value(theta), 1e-12)
    return net.parameters(last), net.parameters(theta), inputs_of_norms(net, theta)


def changed(before, after):
    return {name for name in before if not np.array_equal(before[name], after[name])}


@pytest.mark.sweep_with("cuda")
def test_a_run_ends_with_the_statistics_of_its_weights(backend):
    last, found, inputs = last_step_and_result(network(), backend)
    for name, rows in zip(("norm2", "norm4"), inputs, strict=True):
        assert not np.allclose(last[f"{name}.mean"], rows.mean(axis=0), 0.01)
        assert_close(found[f"{name}.mean"], rows.mean(axis=0), 1e-10)
        assert_close(found[f"{name}.variance"], rows.var(axis=0), 1e-10)


def test_a_norm_that_is_called_twice_pools_its_inputs():
    _, found, inputs = last_step_and_result(network(norm("a"), norm("a")))
    assert_close(found["a.variance"], np.concatenate(inputs).var(axis=0), 1e-10)


@pytest.mark.parametrize(
    ("norms", "trainable", "expected"),
    [
        ((norm("a", False), norm("b", bias=False)), "all", "a.mean a.bias b.variance b.weight"),
        ((norm("a", None), norm("b", None, None)), "all", "a.mean a.bias"),
        ((norm("a"), norm("b", gain="a")), "all", ""),
        ((norm("a"), norm("b")), 3, "b.mean b.bias b.variance b.weight"),
        ((norm("a"), norm("a")), 3, ""),
        ((norm("a"), norm("b")), "head", ""),
    ],
)
def test_what_is_frozen_or_serves_another_layer_stays(norms, trainable, expected):
    last, found, _ = last_step_and_result(network(*norms), trainable=trainable)
    assert changed(last, found) == set(expected.split())


def fitted(solver=SOLVER, net=None, **fit):
    settings = {"C": 1.0, "preprocess": "none", "backend": "numpy", "dtype": "float64"}
    return gn.Classifier(net or network(), solver, **settings).fit(X, Y, **fit)


@pytest.mark.parametrize("validation", [None, (X[:9] + 0.1, Y[:9])], ids=["last", "best"])
def test_a_run_resumes_from_its_own_last_step(validation, tmp_path):
    whole = fitted(validation=validation)
    own = whole.network_.parameters(whole.theta_)
    assert_close(own["norm4.mean"], inputs_of_norms(network(), whole.theta_)[1].mean(axis=0), 1e-10)
    job = {"validation": validation, "checkpoint": tmp_path / "checkpoint", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        fitted(**job, callback=interrupt_after(1))
    fitted(gn.Newton(2, 1.0, 10, 0.1), **job)
    for _ in range(2):
        assert np.array_equal(fitted(**job).theta_, whole.theta_)


def test_on_batches_a_norm_that_frozen_layers_call_too_keeps_its_statistics():
    net = network(norm("a"), norm("a"))
    model = fitted(gn.KFAC(1), net).set_params(warm_start=True, trainable=3)
    before = net.parameters(model.theta_)
    f = gn.Objective(net, X, Y, backend="numpy", dtype="float64", trainable=3)
    for theta in gn.KFAC(1).minimize(f, model.theta_).theta, model.fit(X, Y).theta_:
        layers = {name.split(".")[0] for name in changed(before, net.parameters(theta))}
        assert layers == {"conv3", "dense5"}
