"""The derivatives of a convolution that pools with no ReLU, from the places that won."""

import pytest

import gpunewton as gn
from gpunewton.backends.cpu import tiling
from gpunewton.backends.fusing import fuse
from tests.comparison import compare, compare_curvature


def around(shape, channels, filters, size, padding):
    pooled = gn.Conv(filters, size, padding=padding, pool=2, relu=False)
    net = gn.Network((*shape, 1), [gn.Conv(channels, 1), pooled, gn.Conv(2, 1), gn.Dense(3)])
    target = gn.backends.select("cpu", "float32").target
    builds = tiling.choose(fuse(net).nodes[1], tiling.Demands(3, True, True, False), target)
    assert {"chosen_weight_gradient.c", "chosen_input_gradient.c"} < {f[0] for f, _ in builds}
    return net


@pytest.mark.parametrize("size", [pytest.param(2, marks=pytest.mark.sweep), 3])
def test_ties_in_groups_that_span_images(size):
    net = around((7, 9), 27, 33, size, padding=1)
    compare(net, "cpu", "float32", images=13, ties=True)
    compare_curvature(net, "float32")


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("shape", "channels", "filters", "size", "padding", "together", "dtype"),
    [
        ((4, 5), 8, 1, 3, 0, False, "float64"),
        ((5, 91), 16, 32, 3, 2, False, "float32"),
        ((13, 14), 75, 147, 3, 1, True, "float64"),
        ((8, 11), 24, 19, 2, 0, True, "float64"),
    ],
)
def test_small_wide_and_in_several_blocks(
    monkeypatch, shape, channels, filters, size, padding, together, dtype
):
    monkeypatch.setattr(tiling, "works_together", lambda _: together)
    compare(around(shape, channels, filters, size, padding), "cpu", dtype)
