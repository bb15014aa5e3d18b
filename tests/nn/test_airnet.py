"""The whitening layer, identity filters, and the presets that have them."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.support.arrays import to_host
from tests.helpers import assert_close

RNG = np.random.default_rng(0)
X = 5 + RNG.standard_normal((40, 6, 7, 2)).cumsum(axis=2) * [1, 3]
Y = np.arange(40) % 2
NET = gn.Network(X.shape[1:], [gn.Whiten(), gn.Activation("gelu"), gn.Dense(2)])


def whitened(theta, images=X):
    node = NET.nodes[0]
    return node.forward(NET.weights_of(node, theta), [images]).reshape(-1, node.filters)


def started(images=X, theta=None, backend="numpy"):
    f = gn.Objective(NET, images, Y, backend=backend, dtype="float64")
    return to_host(gn.KFAC(0).minimize(f, NET.init() if theta is None else theta).theta)


def test_a_solver_first_whitens_the_patches(backend):
    outputs = whitened(started(backend=backend))
    assert_close(outputs[:, 8:], -outputs[:, :8], 1e-12)
    np.testing.assert_allclose(outputs.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(np.cov(outputs[:, :8].T), np.eye(8), atol=0.04)


def test_the_images_unit_does_not_matter():
    assert_close(whitened(started(255 * X), 255 * X), whitened(started()), 1e-8)


def test_filters_that_were_measured_stay():
    theta = started()
    assert np.array_equal(started(X[:, ::-1] ** 2, theta), theta)


@pytest.mark.parametrize("images", [0 * X, X[..., :1].repeat(2, axis=3)], ids=["blank", "grey"])
def test_patches_that_do_not_vary_get_finite_filters(images):
    assert np.abs(whitened(started(images), images)).max() < 10


def test_it_must_come_first():
    with pytest.raises(ValueError, match="must be the first layer"):
        gn.Network((8, 8, 1), [gn.Conv(2, 3), gn.Whiten(), gn.Dense(2)])


@pytest.mark.parametrize("filters", [2, 4, 6])
def test_identity_filters_pass_their_channels_on(filters):
    net = gn.Network((6, 7, 4), [gn.Conv(filters, 3, relu=False, identity=True), gn.Dense(2)])
    images, node = RNG.standard_normal((2, 6, 7, 4)), net.nodes[0]
    outputs = node.forward(net.weights_of(node, net.init()), [images])
    assert np.array_equal(outputs[..., :4], images[..., :filters])
    assert outputs[..., 4:].all()


@pytest.mark.parametrize("shape", [(16, 16, 1), (17, 40, 3), (96, 96, 2), (32, 32, 103)])
@pytest.mark.parametrize("name", ["airnet", "airnet-narrow"])
def test_an_airnet_takes_any_shape(name, shape):
    net = gn.Network.preset(name, shape, 37)
    assert net.nodes[-2].out_shape[:2] == (1, 1)
    assert net.classes == 37


def test_an_airnet_refuses_tiny_images():
    with pytest.raises(ValueError, match="16x16 or more, not 8x20"):
        gn.Network.preset("airnet", (8, 20, 3))
