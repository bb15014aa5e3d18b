"""The small jobs on which the doctor compares a backend with numpy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import backends
from ..backends.device import Device
from ..engine.objective import Objective
from ..estimators.classifier import Classifier
from ..nn.layers import (
    Activation,
    AvgPool,
    BatchNorm,
    Conv,
    Dense,
    Gate,
    GlobalAvgPool,
    LayerNorm,
    MaxPool,
    Reduce,
    Residual,
    Scale,
)
from ..nn.names import Names, Parameter, Use
from ..nn.network import Network
from ..solvers import KFAC, SGD, Adam, BatchNewton, Newton
from ..solvers.base import AnySolver
from ..support.arrays import Array

_CALLS_TO_REPLAY = 5  # the first two are rehearsals


def _device(backend: str, dtype: str, tuning: str) -> Device:
    device = backends.select(backend, dtype)
    device.tuning = tuning
    return device


def _network_checks(device: Device) -> dict[str, Callable[[], Array]]:
    """Its first layer stores its Jacobian against its parameters, and its second against its
    output."""
    net = Network((10, 9, 2), [Conv(9, 2, pool=2), Conv(5, 3, pool=2), Conv(4, 1), Dense(3)])
    rng = np.random.default_rng(0)
    X, y, theta, v = rng.standard_normal((7, 10, 9, 2)), np.arange(7) % 3, net.init(0), net.init(1)
    f = Objective(net, X, y, "cross_entropy", 1.0, device, device.dtype)
    return {
        "value": lambda: f.value(theta),
        "gradient": lambda: f.value_and_gradient(theta)[1],
        "stored product": lambda: f.gauss_newton(theta, jacobian="stored") @ v,
        "free product": lambda: f.gauss_newton(theta, jacobian="free") @ v,
    }


def _other_layers(device: Device) -> Objective:
    """With each family of node kernels."""
    gates = Gate([GlobalAvgPool(), Activation("sigmoid")]), Gate([Reduce("norm", "pixels")])
    depthwise = Conv(4, 3, groups=4, relu=False)
    layers = [Scale(), depthwise, LayerNorm(), Activation("prelu"), *gates, Dense(3)]
    net = Network((7, 5, 4), layers)  # whose global mean shares out its pixels
    X = np.random.default_rng(0).standard_normal((3, *net.input_shape))
    return Objective(net, X, np.arange(3), "squared", 1.0, device, device.dtype)


def _free_product(f: Objective) -> Array:
    return f.gauss_newton(f.net.init(0), jacobian="free") @ f.net.init(1)


def _second_derivatives(f: Objective) -> Array:
    """What the Hessian adds to that product, which would hide a small fault in it."""
    return f.hessian(f.net.init(0)) @ f.net.init(1) - _free_product(f)


def _folded_norm(device: Device) -> Array:
    """A product in the parameters of an imported convolution and its batch normalisation."""

    def use(name: str, size: int, trains: bool = True) -> Use:
        return Use(Parameter(name, (size,), trains))

    statistics = use("mean", 3, trains=False), use("variance", 3, trains=False)
    norm = Scale(names=Names(use("gain", 3), use("shift", 3), *statistics, epsilon=0.1))
    net = Network((4, 3, 2), [Conv(3, 2, relu=False, names=Names(use("W", 24))), norm, Dense(3)])
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3, 4, 3, 2))
    f = Objective(net, X, np.arange(3), "squared", 1.0, device, device.dtype)
    return f.gauss_newton(rng.random(net.size), jacobian="free") @ rng.random(net.size)


def _normalised(device: Device) -> Objective:
    """Its images are a whole group and a short one, and lie far from zero."""
    layers = [Conv(4, 1, relu=False), BatchNorm(), Activation("gelu"), Dense(3)]
    X = 5 + np.random.default_rng(0).standard_normal((19, 4, 3, 4))
    net = Network(X.shape[1:], layers)
    return Objective(net, X, np.arange(19) % 3, "squared", 1.0, device, device.dtype)


def _measured_norm(device: Device) -> Array:
    f = _normalised(device)
    theta = f.vector("theta", f.net.init(0))
    with f.active():
        f.measure_statistics(theta, np.random.default_rng(0))
    return f.outputs(theta)


def _wide_layer(device: Device) -> Array:
    """On whole numbers, which the tensor cores' float16 holds exactly."""
    device.precision = "auto"
    net = Network((2, 2, 2), [Conv(160, 1), Scale(), Activation("relu"), Conv(160, 3), Dense(2)])
    rng = np.random.default_rng(0)
    X = rng.integers(-2, 3, (3, 2, 2, 2))
    f = Objective(net, X, [0, 1, 0], "squared", 1.0, device, device.dtype)
    return f.gauss_newton(rng.integers(-1, 2, net.size), jacobian="free").vjp(X[:, 0, 0])


def _graph(device: Device) -> Array:
    """Powers of a matrix, by a step with a kernel and a call to cuBLAS that a GPU must replay."""
    algebra = device.algebra
    matrix = np.random.default_rng(0).standard_normal((5, 5)).astype(device.dtype)
    earlier = device.graph_counts()
    with device.active():
        power = device.asarray(np.eye(5))

        def multiply(factor: Array) -> None:
            algebra.combine(0.5, algebra.matmul(power, factor), out=power)

        step = device.repeated(multiply, math.inf)
        for turn in range(_CALLS_TO_REPLAY):
            step(matrix + turn)
    if earlier and device.graph_counts()["replayed"] == earlier["replayed"]:
        raise RuntimeError("a step with a call to cuBLAS was not replayed as a CUDA graph")
    return power


def _gaps(device: Device) -> Array:
    """By which the tuner tells a wrong kernel."""
    numbers = np.random.default_rng(0).integers(-999, 999, (2, 700))
    with device.active():
        pairs = (device.asarray(numbers, dtype) for dtype in (device.dtype, np.int16))
        return np.array([device.algebra.largest_gap(*pair) for pair in pairs])


def checks(backend: str, dtype: str) -> dict[str, Callable[[], Array]]:
    """Between them, these run every kind of kernel, whatever a GPU's tuning would choose."""
    block = Residual([Conv(4, 3, 2, 1), Conv(4, 1, relu=False)], [AvgPool(3, 2, 1)])
    net = Network((6, 5, 2), [Conv(4, 3), MaxPool(3, 1, 1), block, GlobalAvgPool(), Dense(3)])
    pixels, y = np.random.default_rng(0).integers(0, 256, (7, 6, 5, 2), np.uint8), np.arange(7) % 3
    untuned, theta = _device(backend, dtype, "off"), net.init(0)

    def fitted(solver: AnySolver, **more: Any) -> Any:
        more |= {"preprocess": "paper", "backend": untuned, "dtype": dtype}
        return Classifier(net, solver, C=1, **more).fit(pixels, y)

    tuned = _network_checks(_device(backend, dtype, "first"))
    return (
        _network_checks(untuned)
        | {f"tuned {name}": check for name, check in tuned.items()}
        | {
            "other layers": lambda: _free_product(_other_layers(untuned)),
            "hessian": lambda: _second_derivatives(_other_layers(untuned)),
            "folded norm": lambda: _folded_norm(untuned),
            "norm in training": lambda: _free_product(_normalised(untuned).on_batches()),
            "measured norm": lambda: _measured_norm(untuned),
            "wide layer": lambda: _wide_layer(_device(backend, dtype, "first")),
            "graph": lambda: _graph(untuned),
            "comparison": lambda: _gaps(untuned),
            "newton": lambda: fitted(Newton(1, 1.0, 2, jacobian="free")).theta_ - theta,
            "batch-newton": lambda: fitted(BatchNewton(epochs=1)).theta_ - theta,
            "kfac": lambda: fitted(KFAC(epochs=1, damping=1.0, trust=0.1)).theta_ - theta,
            "adam": lambda: fitted(Adam(0.1, epsilon=0.1, epochs=1)).theta_ - theta,
            "augmentation": lambda: (
                fitted(SGD(0.1, epochs=1), augment=["flip", "crop"]).theta_ - theta
            ),
            "preprocessing": lambda: fitted(Newton(max_iter=0)).decision_function(pixels),
        }
    )
