import numpy as np
import pytest

import gpunewton as gn
from tests.helpers import NET, assert_close


def test_presets_have_the_papers_sizes():
    cnn3 = gn.Network.preset("cnn3", (28, 28, 1), classes=10)
    assert cnn3.size == 32 * 26 + 64 * 289 + 64 * 577 + 10 * 577
    cnn5 = gn.Network.preset("cnn5", (32, 32, 3), classes=10)
    assert cnn5.size == 32 * 76 + 32 * 289 + 64 * 289 + 64 * 577 + 128 * 577 + 10 * 2049
    sides = {n.layer: n.out_shape[0] for n in gn.Network.preset("cnn6", (32, 32, 3)).nodes}
    assert list(sides.values())[:6] == [32, 16, 16, 8, 8, 4]


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("vgg11", 132_863_336),
        ("vgg13", 133_047_848),
        ("vgg16", 138_357_544),
        ("vgg19", 143_667_240),
    ],
)
def test_vgg_has_its_known_size_on_imagenet(name, size):
    assert gn.Network.preset(name, (224, 224, 3), classes=1000).size == size


def test_printing_shows_shapes_and_counts():
    lines = [line.split() for line in str(gn.Network.preset("cnn3", (28, 28, 1))).splitlines()]
    assert lines[5][0] == "conv2" and lines[5][-2:] == ["14x14x64", "18,496"]
    assert lines[6][0] == "pool2" and lines[6][-1] == "7x7x64"
    assert lines[-1] == ["total", "62,026"]


def test_he_initialisation():
    net = gn.Network.preset("cnn3", (28, 28, 1))
    weights, bias = net.unpack(net.init(seed=3))[2]
    assert weights.shape == (64, 3, 3, 64) and not bias.any()
    assert weights.std() == pytest.approx((2 / 576) ** 0.5, rel=0.02)
    assert np.array_equal(net.init(3), net.init(3)) and not np.array_equal(net.init(3), net.init(4))


def ending(*layers):
    return gn.Network((8, 8, 1), [*layers, gn.Dense(2)])


def test_the_longest_stride_gives_the_plain_outputs(backend):
    net = ending(gn.Conv(4, 3), gn.Conv(4, 3, stride=2**16))
    images = np.random.default_rng(0).random((2, 8, 8, 1))
    f = gn.Objective(net, images, [0, 1], backend=backend, dtype="float64")
    assert_close(f.outputs(net.init()), net.plain_outputs(net.init(), images), 1e-12)


def test_pack_undoes_unpack():
    theta = np.arange(NET.size, dtype=float)
    assert NET.unpack(theta)[0][1].tolist() == [36, 37, 38, 39]
    assert np.array_equal(NET.pack(NET.unpack(theta)), theta)


def test_a_prelu_has_only_its_slopes_and_leaves_a_residuals_start_alone():
    conv, each = gn.Conv(4, 1, relu=False), gn.Activation("prelu", slope=0.1, per_channel=True)
    net = ending(conv, gn.Activation("prelu"), gn.Residual([conv, each]))
    own = net.parameters(net.init())
    slopes = {name: part.tolist() for name, part in own.items() if name.startswith("prelu")}
    assert slopes == {"prelu2.weight": [0.25], "prelu4.weight": [0.1] * 4}
    without = ending(conv, gn.Residual([conv]))
    assert np.array_equal(own["conv3.weight"], without.parameters(without.init())["conv2.weight"])
    with pytest.raises(ValueError, match="shared weights"):
        net.pack(net.unpack(net.init()))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gn.Network.preset("cnn3", (4, 4, 1)), "layer 3.*shrinks its 1x1 input to nothing"),
        (lambda: gn.Network((3, 3), [gn.Conv(1, 9, padding=0), gn.Dense(2)]), "to nothing"),
        (lambda: gn.Network((8, 8, 1), [gn.Conv(2, 3)]), "last layer must be a Dense"),
        (lambda: gn.Network((8, 8, 1), [gn.Dense(2), gn.Conv(2, 3)]), "Conv after a Dense"),
        (lambda: gn.Network((8, 8, 1), [gn.Dense(10**9)]), "too large"),
        (lambda: ending(gn.Conv(2, 3, 10**4, 10**5)), "pads its input to 200,008x200,008x1"),
        (lambda: ending(gn.Conv(64, 1), gn.Conv(2, 3, 3000, 3000)), "layer 2.*6,008x6,008x64"),
        (lambda: ending(gn.Conv(2, 3, dilation=10**5)), "pads its input"),
        (lambda: ending(gn.Conv(2, 3, (1, 10**4), (0, (0, 10**9)))), "pads its input"),
        (lambda: ending(gn.Residual([gn.Conv(1, 3, dilation=10**5)])), "pads its input"),
        (lambda: ending(gn.Conv(2, 3, stride=2**32)), "stride or dilation far beyond"),
        (lambda: ending(gn.Conv(2, 1, dilation=2**32)), "stride or dilation far beyond"),
        (lambda: ending(gn.MaxPool(2, stride=2**32)), "stride or dilation far beyond"),
        (lambda: gn.Network((8, 0, 1), [gn.Dense(2)]), "input_shape.*not 0"),
        (lambda: gn.Network.preset("cnn4", (8, 8, 1)), "'cnn3'.*not 'cnn4'"),
        (lambda: gn.Conv(2, 3, padding="valid"), "padding.*'valid'"),
        (lambda: gn.Conv(2.5, 3), "filters.*2.5"),
        (lambda: gn.Activation("softplus", beta=0), "beta.*not 0"),
        (lambda: gn.Activation("mish", slope=0.1), "for 'leaky_relu' and 'prelu', not for 'mish'"),
        (lambda: gn.Activation("prelu", per_channel=4), "per_channel must be True or False"),
        (lambda: gn.Reduce("sum", "pixels"), "'norm', not 'sum'"),
        (lambda: ending(gn.Reshape(3, 3, 7)), "needs 63 values, and its input is 8x8x1"),
        (lambda: ending(gn.Divide([gn.MaxPool(2)])), "divides its input of 8x8x1 by a body of 4x4"),
        (lambda: NET.unpack(np.zeros(3)), r"theta must have shape \(288,\)"),
        (lambda: NET.pack(NET.unpack(NET.init())[1:]), "pairs of shapes"),
    ],
)
def test_bad_networks(build, message):
    with pytest.raises(ValueError, match=message):
        build()
