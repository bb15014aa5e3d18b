"""Networks whose layers name their parameters, as an imported module's do."""

import numpy as np

import gpunewton as gn
from gpunewton.nn.names import Names, Parameter, Use


def use(name, *shape, trains=True):
    return Use(Parameter(name, shape, trains))


def filters(name, out, channels, size, trains=True):
    """As PyTorch has them."""
    parameter = Parameter(name, (out, channels, size, size), trains)
    return Use(parameter, (out, size, size, channels), (channels * size**2, size, 1, size**2))


def batch_norm(name, channels, trains=True, affine=True):
    learned = [use(f"{name}.{part}", channels, trains=trains) for part in ("weight", "bias")]
    statistics = (use(f"{name}.running_{part}", channels, trains=False) for part in ("mean", "var"))
    return gn.Scale(names=Names(*(learned if affine else (None, None)), *statistics, 1e-3))


def conv(name, out, channels, size=3, bias=False, trains=True, groups=1):
    own_bias = use(f"{name}.bias", out) if bias else None
    names = Names(filters(f"{name}.weight", out, channels // groups, size, trains), own_bias)
    return gn.Conv(out, size, relu=False, groups=groups, names=names)


def dense(name, units, inputs, bias=True, trains=True):
    own_bias = use(f"{name}.bias", units, trains=trains) if bias else None
    return gn.Dense(
        units,
        relu=False,
        names=Names(use(f"{name}.weight", units, inputs, trains=trains), own_bias),
    )


SHAPE = (6, 4, 2)
RELU = gn.Activation("relu")
_SHARED = conv("shared", 4, 4)
_TIED = Parameter("tied", (4, 4))
_CONSTANT = Use(Parameter("constant", (2,), trains=False, is_constant=True))
_LAYERS = {
    "norms": [
        gn.Block([conv("a", 4, 2), batch_norm("an", 4), RELU, gn.MaxPool(2)]),
        gn.Residual([conv("b", 4, 4, bias=True), batch_norm("bn", 4)]),
        gn.Block([conv("c", 4, 4, groups=4), batch_norm("cn", 4, affine=False), RELU]),
        gn.MaxPool(2, 1),
        batch_norm("alone", 4),
        dense("out", 3, 8, bias=False),
    ],
    "frozen": [
        gn.Scale(names=Names(_CONSTANT)),
        gn.Block([conv("a", 4, 2, trains=False), batch_norm("an", 4), RELU]),
        gn.Block([conv("b", 4, 4, bias=True, trains=False), batch_norm("bn", 4, trains=False)]),
        gn.Block([conv("c", 4, 4), batch_norm("cn", 4, trains=False), gn.MaxPool(2), RELU]),
        conv("d", 4, 4, trains=False),
        gn.LayerNorm(names=Names()),
        dense("out", 3, 24, trains=False),
    ],
    "shared": [
        conv("a", 4, 2, bias=True),
        gn.Block([_SHARED, batch_norm("n", 4), RELU]),
        gn.Residual([_SHARED, batch_norm("n", 4), RELU, _SHARED]),
        gn.Scale(names=Names(Use(Parameter("alpha", ()), (4,), (0,)))),
        gn.GlobalAvgPool(),
        gn.Dense(4, names=Names(Use(_TIED))),
        gn.Dense(4, relu=False, names=Names(Use(_TIED, (4, 4), (1, 4)))),
        gn.Dense(3, names=Names(Use(_TIED, (3, 4), (4, 1), 4))),
    ],
}
NAMED = {
    name: gn.Network(SHAPE, layers, [Parameter("steps", (), trains=False)])
    for name, layers in _LAYERS.items()
}


def theta_of(net, seed=0):
    """With gains of either sign, and statistics that are not the usual ones."""
    rng = np.random.default_rng(seed)
    theta = net.init(seed) + 0.2 * rng.standard_normal(net.size)
    for name, values in net.layout.arrays(theta).items():
        if name.endswith("running_var"):
            values[:] = rng.uniform(0.3, 3, len(values))
        elif name.endswith("n.weight"):
            values[0] *= -1
    return theta
