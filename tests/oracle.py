"""The layers and Newton's method once more, as plainly as can be, sharing no code with the library.

Derivatives are by complex steps, which are exact to rounding.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import gpunewton as gn


def _windows(x, size, stride, before, after, fill=0):
    padded = np.pad(x, [(0, 0), (before, after), (before, after), (0, 0)], constant_values=fill)
    return sliding_window_view(padded, (size, size), (1, 2))[:, ::stride, ::stride]


def _largest(windows):
    flat = windows.reshape(*windows.shape[:4], -1)
    return np.take_along_axis(flat, flat.real.argmax(axis=4)[..., None], 4)[..., 0]


def _relu(x):
    return x * (x.real > 0)


def _apply(layers, x, take):
    for layer in layers:
        if isinstance(layer, gn.Conv):
            pads = (
                ((layer.size - 1) // 2, layer.size // 2)
                if layer.padding == "same"
                else (layer.padding,) * 2
            )
            weights, bias = (
                take(layer.filters, layer.size, layer.size, x.shape[3]),
                take(layer.filters),
            )
            x = (
                np.einsum(
                    "nhwcyx,fyxc->nhwf", _windows(x, layer.size, layer.stride, *pads), weights
                )
                + bias
            )
            x = _largest(_windows(_relu(x) if layer.relu else x, layer.pool, layer.pool, 0, 0))
        elif isinstance(layer, gn.MaxPool):
            x = _largest(
                _windows(x, layer.size, layer.stride, layer.padding, layer.padding, -np.inf)
            )
        elif isinstance(layer, gn.AvgPool):
            x = _windows(x, layer.size, layer.stride, layer.padding, layer.padding).mean(
                axis=(4, 5)
            )
        elif isinstance(layer, gn.GlobalAvgPool):
            x = x.mean(axis=(1, 2), keepdims=True)
        elif isinstance(layer, gn.Residual):
            x = _relu(_apply(layer.body, x, take) + _apply(layer.shortcut, x, take))
        else:
            x = (_relu(x) if x.ndim == 2 else x).reshape(len(x), -1)
            x = x @ take(layer.units, x.shape[1]).T + take(layer.units)
    return x


def outputs(net, theta, X):
    left = [theta]

    def take(*shape):
        own, left[0] = np.split(left[0], [np.prod(shape)])
        return own.reshape(shape)

    return _apply(net.layers, X, take)


def tangent(net, theta, X, v):
    return outputs(net, theta + 1e-30j * v, X).imag / 1e-30


def _model(net, theta, X, y, C, loss):
    """The value, the gradient and the whole Gauss-Newton matrix."""
    z, targets, decay = outputs(net, theta, X), np.eye(net.classes)[y], 1 / (C * len(X))
    J = np.stack([tangent(net, theta, X, unit) for unit in np.eye(len(theta))], axis=2)
    if loss == "squared":
        total, slope, B = (
            ((z - targets) ** 2).sum(),
            2 * (z - targets),
            [2 * np.eye(net.classes)] * len(X),
        )
    else:
        p = np.exp(z) / np.exp(z).sum(axis=1, keepdims=True)
        total, slope, B = (
            -np.log(p[targets == 1]).sum(),
            p - targets,
            [np.diag(q) - np.outer(q, q) for q in p],
        )
    G = sum(own.T @ b @ own for own, b in zip(J, B, strict=True)) / len(X) + decay * np.eye(
        len(theta)
    )
    return (
        total / len(X) + decay * theta @ theta / 2,
        np.einsum("nkp,nk->p", J, slope) / len(X) + decay * theta,
        G,
    )


def _newton(net, theta, X, y, C, damping):
    """Six iterations of the paper's Algorithm 1, each of at most eight CG steps."""
    records, (value, gradient, G) = [], _model(net, theta, X, y, C, "squared")
    for _ in range(6):
        d, residual, search, steps = 0 * theta, -gradient, -gradient, 0
        while steps < 8 and np.linalg.norm(residual) > 0.1 * np.linalg.norm(gradient):
            product, fit = G @ search + damping * search, residual @ residual
            d, residual = (
                d + fit / (search @ product) * search,
                residual - fit / (search @ product) * product,
            )
            search, steps = residual + residual @ residual / fit * search, steps + 1
        size = 1.0
        while (new := _model(net, theta + size * d, X, y, C, "squared"))[
            0
        ] > value + 1e-4 * size * gradient @ d:
            size /= 2
        ratio = (new[0] - value) / (size * gradient @ d + size**2 / 2 * d @ G @ d)
        damping *= 2 / 3 if ratio > 0.75 else 1.5 if ratio < 0.25 else 1
        theta, (value, gradient, G) = theta + size * d, new
        records.append((size, steps, damping, value))
    names = "step_sizes", "cg_iterations", "next_damping", "values"
    return {
        f"newton_{name}": np.array(own)
        for name, own in zip(names, zip(*records, strict=True), strict=True)
    } | {"newton_theta": theta}


def case(net):
    """With the entries of a file of reference values."""
    rng = np.random.default_rng(3)
    X, y, C = rng.standard_normal((6, *net.input_shape)), np.arange(6) % net.classes, 2.0
    theta, v = net.init() + 0.1 * rng.standard_normal(net.size), rng.standard_normal(net.size)
    found = {
        "net": net,
        "X": X,
        "y": y,
        "C": C,
        "theta": theta,
        "v": v,
        "newton_initial_damping": 0.05,
    }
    for loss, prefix in ("squared", ""), ("cross_entropy", "cross_entropy_"):
        value, gradient, G = _model(net, theta, X, y, C, loss)
        found |= {f"{prefix}value": value, f"{prefix}gradient": gradient, f"{prefix}gv": G @ v}
    return (
        found
        | {"outputs": outputs(net, theta, X), "jv": tangent(net, theta, X, v)}
        | _newton(net, theta, X, y, C, 0.05)
    )
