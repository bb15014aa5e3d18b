"""The fast backends against `numpy`."""

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import gpunewton as gn
from gpunewton import backends
from gpunewton.arrays import to_host

from .comparison import COVERING, compare, compare_covering
from .helpers import NET, assert_close, problem

WIDTHS = st.sampled_from([3, 17, 1, 8, 5, 16, 33])
CONVS = st.builds(
    gn.Conv,
    filters=WIDTHS,
    size=st.sampled_from([3, 2, 5, 1]),
    stride=st.sampled_from([1, 1, 2, 3]),
    padding=st.sampled_from(["same", 0, 1, 3]),
    pool=st.sampled_from([2, 1, 3]),
)


@st.composite
def networks(draw):
    shape = draw(st.integers(4, 13)), draw(st.integers(4, 13)), draw(WIDTHS)
    convs = draw(st.lists(CONVS, min_size=1, max_size=2))
    try:
        return gn.Network(
            shape, [*convs, *map(gn.Dense, draw(st.lists(WIDTHS, min_size=1, max_size=2)))]
        )
    except ValueError:
        assume(False)


@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(net=networks(), seed=st.integers(0, 99))
def test_random_networks(fast_backend, dtype, net, seed):
    compare(
        net,
        fast_backend,
        dtype,
        images=3,
        seed=seed,
        loss="cross_entropy" if net.classes > 1 else "squared",
    )
    compare(net, fast_backend, dtype, images=2, seed=seed, ties=True)


def test_networks_that_reach_every_kernel(fast_backend):
    compare_covering(fast_backend, images=27 if fast_backend == "cpu" else 2)


def test_ties_go_to_the_first_of_the_window(backend):
    compare(COVERING["float32"], backend, "float32", images=2, ties=True)
    net = gn.Network((2, 2, 2), [gn.Conv(1, 1, pool=2), gn.Dense(1)])
    image = np.array([[[0, 0], [3, 1]], [[1, 3], [2, 2]]])
    f = gn.Objective(net, [image], [0], C=np.inf, backend=backend)
    assert to_host(f.value_and_gradient([1, 1, 0, 1, 0])[1]).tolist() == [18, 6, 6, 24, 6]


def test_no_convolution(fast_backend):
    compare(gn.Network((5, 7, 2), [gn.Dense(21), gn.Dense(2)]), fast_backend, "float32", images=31)


def test_nan_weights_are_not_hidden_by_relu_or_pooling(backend):
    theta = NET.init()
    theta[0] = np.nan
    assert np.isnan(problem(backend, C=np.inf).value(theta))


@pytest.mark.parametrize("length", [1, 255, 70_000])
def test_cg_step(fast_backend, dtype, length):
    vectors = np.random.default_rng(0).random((4, length))
    results = []
    for name in ("numpy", fast_backend):
        backend = backends.select(name, dtype)
        own = [backend.asarray(vector.copy()) for vector in vectors]
        results.append([backend.cg_step(*own, 0.25, 0.4 * length), *own])
    for expected, found in zip(*results, strict=True):
        assert_close(found, expected, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("product", [-1.0, 0.0, np.nan, np.inf])
def test_cg_step_leaves_x_at_a_breakdown(backend, product):
    chosen = backends.select(backend, "float32")
    x, residual, search, product = (chosen.asarray(np.full(3, v)) for v in (2, 1, 1, product))
    with chosen.active():
        curvature = to_host(chosen.cg_step(x, residual, search, product, 0.0, 3.0))[0]
    assert not 0 < curvature < np.inf
    assert to_host(x).tolist() == [2, 2, 2] and to_host(residual).tolist() == [1, 1, 1]
