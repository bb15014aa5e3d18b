"""Depthwise convolutions and global means, on images that take several runs and blocks."""

import pytest

import gpunewton as gn
from tests.comparison import compare

# The input's shape, then the filter's size, stride, padding and dilation.
CASES = {
    "ragged runs": ((6, 19, 35), 7, 1, 3, 1),
    "strided": ((9, 21, 8), 5, 2, (2, (1, 2)), 1),
    "dilated": ((8, 29, 5), (2, 3), (1, 3), 4, (2, 2)),
    "unread pixels": ((7, 18, 3), 2, 3, 0, 1),
    "too large for shared memory": ((17, 15, 2), (15, 13), 1, 1, 1),
}


@pytest.mark.parametrize(
    "name",
    [
        "strided",
        *(pytest.param(name, marks=pytest.mark.sweep) for name in CASES if name != "strided"),
    ],
)
def test_every_pass_agrees_with_numpy(fast_backend, name):
    shape, size, stride, padding, dilation = CASES[name]
    channels = shape[2]
    depthwise = gn.Conv(
        channels, size, stride, padding, groups=channels, dilation=dilation, relu=False
    )
    layers = [gn.Scale(), depthwise, gn.Activation("silu"), gn.GlobalAvgPool(), gn.Dense(2)]
    compare(gn.Network(shape, layers), fast_backend, "float32", images=3)
