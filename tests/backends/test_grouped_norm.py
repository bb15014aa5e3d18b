"""The C kernels of batch normalisation, beside the plain nodes."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cpu import planning, tiling
from gpunewton.nn.layers.batch_norm import LEAST_GROUP
from gpunewton.support import machine
from tests.comparison import NORMALISED, compare, compare_in_training, results_in_training
from tests.helpers import assert_close

SHORT_LAST_GROUP = 2 * LEAST_GROUP + 5


@pytest.fixture(
    params=[False, pytest.param(True, marks=pytest.mark.sweep)], ids=["apart", "together"]
)
def either_way(request, monkeypatch):
    monkeypatch.setattr(tiling, "works_together", lambda _: request.param)


def test_in_training(either_way):
    compare_in_training(NORMALISED, "float32", SHORT_LAST_GROUP)


@pytest.mark.sweep
def test_in_float64():
    compare_in_training(NORMALISED, "float64", SHORT_LAST_GROUP)


@pytest.mark.sweep
def test_with_fixed_statistics():
    compare(NORMALISED, "cpu", "float32")


def test_a_tile_holds_whole_groups_however_small_the_cache(monkeypatch):
    monkeypatch.setattr(planning, "tile_bytes", lambda _: 1)
    planning.plan.cache_clear()
    try:
        compare_in_training(NORMALISED, "float32", SHORT_LAST_GROUP)
    finally:
        planning.plan.cache_clear()


def test_results_do_not_depend_on_the_number_of_threads(either_way, monkeypatch):
    found = []
    for threads in 1, 2, 7:
        monkeypatch.setattr(machine, "thread_count", lambda _, count=threads: count)
        found.append(results_in_training(NORMALISED, "cpu", "float32", 6 * LEAST_GROUP + 3))
    for other in found[1:]:
        assert all(map(np.array_equal, other, found[0]))


def test_a_mean_far_larger_than_the_spread():
    """Squares that were not centred would lose all their digits."""
    net = gn.Network((23, 21, 3), [gn.BatchNorm(), gn.Activation("gelu"), gn.Dense(3)])
    found, expected = (
        results_in_training(net, *each, SHORT_LAST_GROUP, offset=4000.0)
        for each in (("cpu", "float32"), ("numpy", "float64"))
    )
    for own, right in zip(found, expected, strict=True):
        assert_close(own, right, 1e-3)  # float32 holds such a mean to 1e-4


def test_activations_take_no_call_of_their_own():
    X, y = np.zeros((LEAST_GROUP, *NORMALISED.input_shape)), np.arange(LEAST_GROUP) % 3
    f = gn.Objective(NORMALISED, X, y, backend="cpu")
    with gn.profile() as profile:
        f.on_batches().value_and_gradient(NORMALISED.init())
        f.outputs(NORMALISED.init())
    own = {(each.layer, each.kernel) for each in profile.spans if "elu" in each.layer}
    assert own == {("gelu_1", "node_transpose")}  # a convolution only does the forward pass


def test_gelu_keeps_a_nan_and_the_digits_of_small_values():
    x = np.float32([np.nan, np.inf, 0, 1e-20, -1e-20, 1e-4, -1e-4])
    net = gn.Network((1, 1, 1), [gn.Dense(1, relu=False), gn.Activation("gelu"), gn.Dense(1)])
    device = gn.backends.select("cpu", "float32")
    (operation,) = device.compile([net.nodes[1].renumbered(lambda index: index - 1)], 0, 1)
    found, _ = device.run(operation.apply, None, [x[:, None]], False, False)
    expected = net.nodes[1].forward(None, [x[2:].astype(float)])
    np.testing.assert_allclose(found[:, 0], [np.nan, np.inf, *expected], rtol=2e-6)
