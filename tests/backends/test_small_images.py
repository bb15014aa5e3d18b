"""Wide layers on images so small that some of a filter's taps meet only padding."""

import pytest

import gpunewton as gn
from gpunewton.backends.cpu import tiling
from tests.comparison import compare

sweep = pytest.mark.sweep


@pytest.mark.parametrize(
    ("shape", "layer", "together"),
    [
        ((1, 1), gn.Conv(70, 3), True),
        pytest.param((2, 2), gn.Conv(70, 3, 2, 1), True, marks=sweep),
        pytest.param((1, 5), gn.Conv(70, 5, relu=False), True, marks=sweep),
        pytest.param((1, 1), gn.Conv(70, 2, 4, 3), True, marks=sweep),  # all taps do
        pytest.param((1, 1), gn.Conv(70, 3), False, marks=sweep),
    ],
)
def test_the_taps_that_are_left_out(monkeypatch, shape, layer, together):
    monkeypatch.setattr(tiling, "works_together", lambda _: together)
    net = gn.Network((*shape, 9), [gn.Conv(150, 1), layer, gn.Dense(3)])
    compare(net, "cpu", "float32", images=7)
