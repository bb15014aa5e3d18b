"""The squares of Winograd's algorithm that only a normalised network in training takes."""

import pytest

import gpunewton as gn
from gpunewton.backends.cpu import tiling
from gpunewton.backends.fusing import fuse
from tests.comparison import compare_in_training


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("square", "shape", "layer", "together", "dtype"),
    [
        (3, (3, 9), gn.Conv(19, 3), False, "float64"),
        (5, (16, 11), gn.Conv(19, 3, padding=0, relu=False), False, "float32"),
        (6, (11, 18), gn.Conv(19, 3, relu=False), False, "float32"),
        (6, (13, 12), gn.Conv(70, 3, pool=2), True, "float64"),
    ],
)
def test_in_every_direction(monkeypatch, square, shape, layer, together, dtype):
    monkeypatch.setattr(tiling, "works_together", lambda _: together)
    if together:
        monkeypatch.setattr(tiling, "_SPREAD_BYTES", 0)
    net = gn.Network((*shape, 11), [gn.BatchNorm(), layer, gn.Dense(3)])
    demands = tiling.Demands(3, True, True, together, exact=False)
    builds = tiling.choose(fuse(net).nodes[1], demands, gn.backends.select("cpu", dtype).target)
    assert [sizes["SQUARE"] for _, sizes in builds] == [square] * 4
    compare_in_training(net, dtype, images=5)


@pytest.mark.sweep
@pytest.mark.parametrize(("square", "shape"), [(4, (5, 10)), (6, (12, 19))])
def test_2x2_filters_going_forward(square, shape):
    layer = gn.Conv(19, 2, padding=0, pool=2, relu=False)
    net = gn.Network((*shape, 11), [gn.BatchNorm(), layer, gn.Dense(3)])
    demands = tiling.Demands(3, True, True, False, exact=False)
    target = gn.backends.select("cpu", "float32").target
    builds = tiling.choose(fuse(net).nodes[1], demands, target)
    assert [sizes["SQUARE"] for _, sizes in builds if "SQUARE" in sizes] == [square] * 2
    compare_in_training(net, "float32", images=5)


def test_pooling_keeps_the_smallest_square_where_ties_must_be_exact():
    net = gn.Network((12, 12, 8), [gn.Conv(8, 3, pool=2, relu=False), gn.BatchNorm(), gn.Dense(2)])
    target = gn.backends.select("cpu", "float32").target
    squares = [
        tiling.choose(fuse(net).nodes[0], tiling.Demands(2, False, False, False, exact), target)
        for exact in (True, False)
    ]
    assert [sizes["SQUARE"] for ((_, sizes),) in squares] == [2, 6]
